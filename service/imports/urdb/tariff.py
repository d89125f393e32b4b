"""Converts a URDB record to a tariff document."""

from calendar import monthrange
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from datetime import date
from itertools import groupby
from typing import Any

import numpy as np
from pydantic import ValidationError

from building_models.arrays import Indices, Mask
from building_models.documents.base import Json
from building_models.documents.tariff import SupplyPrices, Tariff
from building_models.messages import Message
from service.core.errors import InvalidError
from service.imports.errors import make_file_error, quote_text
from service.imports.urdb.record import (
    Record,
    make_field_error,
    parse_number,
    warn_of_unread_fields,
)
from service.imports.urdb.tiers import read_demand_prices, read_energy_prices, read_periods

_WEEKDAYS = ["mon", "tue", "wed", "thu", "fri"]
_DAYS_OFF = ["sat", "sun", "holiday"]
_LEAP_YEAR = 2000
_PRESERVED_FIELDS = (
    *("currency", "holidays", "gas_price_per_kwh", "past_peaks_kw", "billing_day"),
    *("demand_interval_minutes", "minimum_billing_demand_kw"),
)
_ENERGY_FIELDS = tuple(SupplyPrices.model_fields)
# Marks the demand charges and unmodelled charges of a supply record, so that each of a delivery
# and a supply record replaces only its own.
_SUPPLY_PREFIX = "Supply: "
_SERVICE_TYPES = ("", "bundled", "delivery with standard offer", "delivery", "energy")
_DEFAULT_LOOKBACK_MONTHS = 12


def read_hourly_periods(record: Record, kind: str, count: int) -> Indices:
    """Return period indices with shape (2, 12, 24): weekday or weekend, month, hour."""
    names = [f"{kind}weekdayschedule", f"{kind}weekendschedule"]
    weekday, weekend = (record.get_monthly(name) for name in names)
    if weekday is None:
        if count > 1:
            raise make_field_error(names[0], f"is missing, so its {count} periods have no hours")
        weekday = [[0] * 24] * 12
    elif weekend is None:
        record.warn(Message("weekend_schedule_missing", field=names[1]))
    periods = []
    for name, months in zip(names, (weekday, weekend or weekday), strict=True):
        if not all(isinstance(hours, list) and len(hours) == 24 for hours in months):
            raise make_field_error(name, "must have 24 hours in each month")
        periods.append([[_parse_period(value, name, count) for value in hours] for hours in months])
    return np.array(periods)


def read_monthly_periods(record: Record, count: int) -> Indices:
    """Return the flat demand charge's period indices, with shape (2, 12, 24)."""
    name = "flatdemandmonths"
    months = record.get_monthly(name)
    if months is None and count > 1:
        raise make_field_error(name, f"is missing, so its {count} periods have no months")
    periods = np.array([_parse_period(value, name, count) for value in months or [0] * 12])
    return np.broadcast_to(periods[:, None], (2, 12, 24))


def build_hours(applies: Mask) -> list[dict[str, Any]]:
    """Return the `Hours` documents that cover exactly the (2, 12, 24) mask `applies`."""
    months: dict[tuple[int, int], list[set[int]]] = defaultdict(lambda: [set(), set()])
    for kind, month in np.ndindex(2, 12):
        for span in _iter_runs(np.flatnonzero(applies[kind, month]).tolist()):
            months[span][kind].add(month + 1)
    documents = []
    for (first, last), (on_weekdays, on_days_off) in sorted(months.items()):
        clock = {"start": f"{first:02}:00", "end": f"{last + 1:02}:00"} if last - first < 23 else {}
        for days, day_months in (
            ({}, on_weekdays & on_days_off),
            ({"days": _WEEKDAYS}, on_weekdays - on_days_off),
            ({"days": _DAYS_OFF}, on_days_off - on_weekdays),
        ):
            documents += [season | days | clock for season in _build_seasons(day_months)]
    return documents


def _parse_period(value: Any, name: str, count: int) -> int:
    period = parse_number(value, name)
    if not (period.is_integer() and 0 <= period < count):
        raise make_field_error(
            name, f"names period {period:g}, but only 0 to {count - 1} have rates"
        )
    return int(period)


def _build_seasons(months: Collection[int]) -> list[dict[str, Any]]:
    if len(months) == 12:
        return [{}]
    runs = list(_iter_runs(months))
    if 1 in months and 12 in months:
        runs = [*runs[1:-1], (runs[-1][0], runs[0][1])]
    return [
        {"season": f"{first:02}-01/{last:02}-{monthrange(_LEAP_YEAR, last)[1]}"}
        for first, last in runs
    ]


def _iter_runs(numbers: Collection[int]) -> Iterator[tuple[int, int]]:
    """Yield the first and last of each run of consecutive `numbers`."""
    for _, pairs in groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0]):
        run = [value for _, value in pairs]
        yield run[0], run[-1]


def read_tariff(
    record: Record, existing: Json, today: date, supply_price_per_kwh: float | None = None
) -> Tariff:
    """Return `existing` with the charges that `record` covers replaced by the record's.

    A record covers delivery, supply or both. Fields that the URDB does not state are kept.
    """
    service_type = record.get_text("servicetype").lower()
    if service_type not in _SERVICE_TYPES:
        record.omit_charge(
            "Delivery or supply if the record covers only one",
            Message("service_type_unknown", service_type=quote_text(service_type)),
        )
    if supply_price_per_kwh is not None and service_type != "delivery":
        raise InvalidError(
            "The record's `servicetype` is not 'Delivery', so its prices already include supply.",
            remedy="Leave out the option `supply_price_per_kwh`.",
            field="supply_price_per_kwh",
        )
    energy, ratchets = _read_energy(record), list(_read_ratchets(record))
    charges = _read_demand(record, bool(ratchets)) | _read_fees(record)
    if not (energy or charges):
        raise make_file_error(
            "The record states no energy, demand or fixed charge.",
            "Ask the URDB's API for `detail=full`, or write the tariff from the rate sheet.",
        )
    if ratchets:
        charges["ratchets"] = ratchets
    if service_type == "delivery":
        energy = energy or {"price_per_kwh": 0}
    if energy:
        energy |= _read_fuel_adjustments(record)
    else:
        record.warn(Message("no_energy_rates"))
    document = _select_fields(existing, _PRESERVED_FIELDS) | _read_name_and_currency(record)
    document |= _read_demand_interval(record)
    warn_of_unread_fields(record, today)
    charges["unmodelled_charges"] = list(record.unmodelled_charges)
    if service_type == "delivery":
        document |= energy | charges
        document = _add_supply(record, document, existing, supply_price_per_kwh)
    elif service_type == "energy" and energy:
        document = _replace_supply(record, document, existing, energy, charges)
    else:
        document |= charges | (
            energy or _select_fields(existing, (*_ENERGY_FIELDS, "delivery_only", "supply"))
        )
    document = {name: value for name, value in document.items() if value != []}
    try:
        return Tariff.model_validate(document)
    except ValidationError as error:
        first_error = error.errors()[0]
        path = ".".join(map(str, first_error["loc"]))
        reason = first_error["msg"].rstrip(".")
        raise make_file_error(
            f"The record gives a tariff whose `{path}` is refused: {reason}.",
            "Correct the record from the utility's own rate sheet.",
        ) from None


def _select_fields(document: Json, names: Iterable[str]) -> Json:
    return {name: document[name] for name in names if name in document}


def _add_supply(
    record: Record, delivery: Json, existing: Json, price_per_kwh: float | None
) -> Json:
    """Return `delivery` with supply at `price_per_kwh`, or else at the existing prices."""
    tariff = Tariff.model_validate(existing)
    delivery = delivery | {"delivery_only": True}
    if price_per_kwh is not None:
        return delivery | {"supply": {"price_per_kwh": price_per_kwh}}
    # Earlier releases stored a delivery record as the whole price, which is no supply price.
    is_same_record = tariff.name is not None and tariff.name == _read_name_and_currency(record).get(
        "name"
    )
    if tariff.needs_posted_prices or (is_same_record and not tariff.has_separate_supply):
        record.warn(Message("delivery_only_record"))
        return delivery
    if not tariff.has_separate_supply:
        record.warn(Message("prices_kept_as_supply", price=tariff.price_per_kwh))
    supply = _select_fields(tariff.fallback_prices.dump_input(), _ENERGY_FIELDS)
    return _append_charges(delivery, _filter_charges(existing, is_supply=True)) | {"supply": supply}


def _replace_supply(
    record: Record, common: Json, existing: Json, energy: Json, charges: Json
) -> Json:
    """Return the existing delivery charges, if there are any, with a supply record's added."""
    tariff, document = Tariff.model_validate(existing), common
    if tariff.has_separate_supply and not tariff.lacks_delivery_price:
        document = common | existing | _filter_charges(existing, is_supply=False)
    else:
        record.warn(Message("supply_only_record"))
    demand_charges = charges.pop("demand_charges", [])
    if charge_per_kw := charges.pop("demand_charge_per_kw", None):
        demand_charges.insert(0, {"name": "Demand at any hour", "charge_per_kw": charge_per_kw})
    unmodelled = charges.pop("unmodelled_charges")
    if charges:
        record.warn(Message("supply_fees_not_modelled"))
        unmodelled.append("Fees and ratchets")
    prefixed = {
        "demand_charges": [
            charge | {"name": _SUPPLY_PREFIX + charge["name"]} for charge in demand_charges
        ],
        "unmodelled_charges": [_SUPPLY_PREFIX + name for name in unmodelled],
    }
    return _append_charges(document, prefixed) | {"delivery_only": True, "supply": energy}


def _filter_charges(document: Json, *, is_supply: bool) -> Json:
    def matches_part(name: str | None) -> bool:
        return (name or "").startswith(_SUPPLY_PREFIX) == is_supply

    demand_charges = document.get("demand_charges", [])
    return {
        "demand_charges": [charge for charge in demand_charges if matches_part(charge.get("name"))],
        "unmodelled_charges": list(filter(matches_part, document.get("unmodelled_charges", []))),
    }


def _append_charges(document: Json, charges: Json) -> Json:
    return document | {name: [*document.get(name, []), *added] for name, added in charges.items()}


def _read_fuel_adjustments(record: Record) -> Json:
    name = "fueladjustmentsmonthly"
    prices = [parse_number(value, name) for value in record.get_monthly(name) or []]
    by_month = {f"{month:02}": price for month, price in enumerate(prices, 1) if price}
    return {"fuel_adjustments_per_kwh": by_month} if by_month else {}


def _read_name_and_currency(record: Record) -> Json:
    name = ": ".join(filter(None, [record.get_text("utility"), record.get_text("name")]))[:200]
    in_dollars = record.get_text("country") in ("", "USA")
    return ({"name": name} if name else {}) | ({"currency": "USD"} if in_dollars else {})


def _read_energy(record: Record) -> Json:
    periods = read_periods(record, "energyratestructure")
    if not any(periods):
        return {}
    schedule = read_hourly_periods(record, "energy", len(periods))
    prices = {
        period: read_energy_prices(record, periods[period])
        for period in np.unique(schedule).tolist()
    }
    # The price with the most hours is the base price.
    (base_price, _), *others = sorted(
        _group_by_price(prices, schedule), key=lambda pair: -pair[1].sum()
    )
    rates = [hours | price for price, applies in others for hours in build_hours(applies)]
    return base_price | ({"time_of_use": rates} if rates else {})


def _read_demand(record: Record, has_ratchets: bool) -> Json:
    document: Json = {}
    charges = []
    default_unit = record.get_text("demandunits") or "kW"
    name, unit = "flatdemandstructure", record.get_text("flatdemandunit") or default_unit
    if any(periods := read_periods(record, name)):
        schedule = read_monthly_periods(record, len(periods))
        for price, applies in _group_by_price(
            _read_period_charges(record, name, periods, schedule, unit), schedule
        ):
            if applies.all() and "tiers" not in price and price["charge_per_kw"] > 0:
                document["demand_charge_per_kw"] = price["charge_per_kw"]
            else:
                charges.append({"name": "Demand at any hour"} | price | _limit_to_hours(applies))
    name, unit = "demandratestructure", record.get_text("demandrateunit") or default_unit
    if any(periods := read_periods(record, name)):
        schedule = read_hourly_periods(record, "demand", len(periods))
        # Periods with one price stay apart, since each has its own peak.
        for period, price in _read_period_charges(record, name, periods, schedule, unit).items():
            charge = (
                {"name": f"Demand in period {period + 1}"}
                | price
                | _limit_to_hours(schedule == period)
            )
            charges.append(charge | ({"ratcheted": True} if has_ratchets else {}))
    return document | ({"demand_charges": charges} if charges else {})


def _read_period_charges(
    record: Record, name: str, periods: list[list[Json]], schedule: Indices, unit: str
) -> dict[int, Json]:
    """The prices of the periods that are in use and not free."""
    used = np.unique(schedule).tolist()
    prices = {period: read_demand_prices(record, name, periods[period], unit) for period in used}
    return {period: price for period, price in prices.items() if price != {"charge_per_kw": 0}}


def _group_by_price(prices: dict[int, Json], schedule: Indices) -> Iterator[tuple[Json, Mask]]:
    """Yield each distinct price, and the mask of its hours."""
    for period, price in prices.items():
        same = [other for other in prices if prices[other] == price]
        if period == same[0]:
            yield price, np.isin(schedule, same)


def _limit_to_hours(applies: Mask) -> Json:
    return {} if applies.all() else {"hours": build_hours(applies)}


def _read_ratchets(record: Record) -> Iterator[Json]:
    percent = _to_percent(record.get_number("lookbackpercent"))
    count = record.get_number("lookbackrange")
    flags = record.get_monthly("lookbackmonths")
    months = [
        month for month, flag in enumerate(flags or [], 1) if parse_number(flag, "lookbackmonths")
    ]
    if 1 < percent <= 100 and (count or months or flags is None):
        ratchet = {"percent": percent, "lookback_months": count or _DEFAULT_LOOKBACK_MONTHS}
        yield ratchet | ({"peak_months": months} if 0 < len(months) < 12 else {})
    elif percent or count or months:
        record.omit_charge(
            "A ratchet",
            Message("ratchet_incomplete"),
        )
    name = "demandratchetpercentage"
    percents = [_to_percent(parse_number(value, name)) for value in record.get_monthly(name) or []]
    for percent in sorted(set(percents) - {0}):
        if not 1 < percent <= 100:
            record.omit_charge(
                "A ratchet", Message("ratchet_percent_invalid", field=name, percent=percent)
            )
            continue
        record.warn(Message("ratchet_lookback_assumed", field=name))
        months = [month for month, value in enumerate(percents, 1) if value == percent]
        yield {"percent": percent} | ({"billed_months": months} if len(months) < 12 else {})


def _to_percent(share: float) -> float:
    """Convert a fraction to percent. Some records already give 80 for 0.8."""
    return share if share > 1 else round(100 * share, 8)


def _read_fees(record: Record) -> Json:
    fees = {}
    for field, name, unit_name, older_name in (
        ("fixed_charge", "fixedchargefirstmeter", "fixedchargeunits", "fixedmonthlycharge"),
        ("minimum_bill", "mincharge", "minchargeunits", "minmonthlycharge"),
    ):
        amount = record.get_number(name)
        unit = record.get_text(unit_name)
        older = record.get_number(older_name)
        if not amount:
            amount, unit = older, "$/month"
        if not amount:
            continue
        if not unit:
            record.warn(Message("fee_unit_missing", unit_field=unit_name, field=name))
        per = (unit or "month").lower().removeprefix("$/")
        if per not in ("day", "month", "year"):
            raise make_field_error(
                unit_name, f"is {quote_text(unit)}, not $/day, $/month or $/year"
            )
        if field == "minimum_bill" and amount < 0:
            record.warn(Message("minimum_charge_negative", field=name))
        elif per != "year":
            fees[f"{field}_per_{per}"] = amount
        elif field == "fixed_charge":
            fees[f"{field}_per_month"] = round(amount / 12, 10)
        else:
            charge = "The annual minimum charge"
            record.omit_charge(charge, Message("fee_not_modelled", charge=charge, field=name))
    return fees


def _read_demand_interval(record: Record) -> Json:
    if not (minutes := record.get_number("demandwindow")):
        return {}
    try:
        return Tariff.model_validate({"demand_interval_minutes": minutes}).dump_input()
    except ValidationError:
        warning = Message("demand_window_not_modelled", minutes=minutes)
        record.omit_charge(f"A demand interval of {minutes:g} minutes", warning)
        return {}
