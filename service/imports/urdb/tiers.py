"""Converts URDB tiers, which have upper limits, to tariff tiers, which have lower limits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from building_models.documents.base import MAX_TIERS
from building_models.documents.operation import MAX_PRICE
from building_models.messages import Message
from service.imports.errors import format_list, quote_text
from service.imports.urdb.record import (
    EXPORT_PRICE,
    UNKNOWN_FIELDS,
    Record,
    make_field_error,
    parse_number,
    to_printable,
)

_ENERGY_LIMITS = {
    "kwh": "above_kwh",
    "kwh daily": "above_kwh_per_day",
    "kwh/kw": "above_kwh_per_kw",
    "kwh/kw daily": "above_kwh_per_kw_day",
}
_KW_PER_HP, _DAYS_PER_MONTH = 0.7457, 365 / 12
_INVALID_TIERS = "Tiers whose limits are missing or out of order"
type Limits = dict[str, float]


class _Tier(NamedTuple):
    price: float
    has_rate: bool
    limit: str  # the field of a tariff's tier that `end` is in the unit of
    end: float | None

    @property
    def is_per_kw(self) -> bool:
        return "per_kw" in self.limit


def read_periods(record: Record, name: str) -> list[list[dict[str, Any]]]:
    """Return each period's raw tiers from the field `name`."""
    periods = record.get(name) or []
    if isinstance(periods, list):
        # The bulk export wraps them, as in {"energyRateTiers": [...]}.
        periods = [
            next(iter(period.values()), [])
            if isinstance(period, dict) and len(period) < 2
            else period
            for period in periods
        ]
        if all(
            isinstance(tiers, list) and all(isinstance(tier, dict | None) for tier in tiers)
            for tiers in (period or [] for period in periods)
        ):
            if any(len(tiers or []) > MAX_TIERS for tiers in periods):
                raise make_field_error(name, f"has a period with more than {MAX_TIERS} tiers")
            return [[tier for tier in tiers or [] if tier] for tiers in periods]
    raise make_field_error(name, "must be a list of periods, each a list of tiers")


def read_energy_prices(record: Record, raw_tiers: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """A rate's `price_per_kwh` and `tiers`."""
    name, tiers = "energyratestructure", []
    if not any({"rate", "adj"} & tier.keys() for tier in raw_tiers):
        warning = Message("period_without_rate", field=name)
        record.omit_charge("Energy in a period with no rate", warning)
    for tier in raw_tiers:
        unit = to_printable(tier.get("unit") or "kWh")
        per_kw = unit.lower().replace("/kva", "/kw").replace("/hp", "/kw")
        if per_kw not in _ENERGY_LIMITS:
            raise make_field_error(name, f"has the unknown unit {quote_text(unit)}")
        kw = _get_kw_per_unit(record, name, unit.partition("/")[2] or "kW")
        tiers.append(_parse_tier(record, name, tier, _ENERGY_LIMITS[per_kw], 1.0, 1 / kw))
    return _build_document(_compute_tier_starts(record, name, tiers), "price_per_kwh")


def read_demand_prices(
    record: Record, name: str, raw_tiers: Sequence[dict[str, Any]], usual_unit: str
) -> dict[str, Any]:
    """A demand charge's `charge_per_kw` and `tiers`."""
    tiers = []
    for tier in raw_tiers:
        unit = to_printable(tier.get("unit") or usual_unit)
        kw, days = _get_kw_per_unit(record, name, unit), 1.0
        if unit.lower().endswith(" daily"):
            days = _DAYS_PER_MONTH
            record.omit_charge(
                "Daily demand peaks",
                Message("daily_demand_not_modelled", field=name, unit=quote_text(unit)),
            )
        tiers.append(_parse_tier(record, name, tier, "above_kw", days / kw, kw))
    return _build_document(_compute_tier_starts(record, name, tiers), "charge_per_kw")


def _get_kw_per_unit(record: Record, name: str, unit: str) -> float:
    base_unit = unit.lower().removesuffix(" daily")
    if base_unit == "kva":
        warning = Message("kva_as_kw", field=name)
        record.omit_charge("The reactive part of demand in kVA", warning)
    elif base_unit == "hp":
        record.warn(Message("horsepower_as_kw", field=name, kw_per_hp=_KW_PER_HP))
    elif base_unit != "kw":
        raise make_field_error(name, f"has the unknown unit {quote_text(unit)}")
    return _KW_PER_HP if base_unit == "hp" else 1.0


def _parse_tier(
    record: Record,
    name: str,
    raw_tier: dict[str, Any],
    limit: str,
    price_scale: float,
    end_scale: float,
) -> _Tier:
    rate, adjustment, end, sell = (
        parse_number(raw_tier.get(key), name) for key in ("rate", "adj", "max", "sell")
    )
    if sell:
        warning = Message("sell_rates_not_modelled", field=name)
        record.omit_charge(EXPORT_PRICE, warning)
    if unknown := sorted(
        map(to_printable, raw_tier.keys() - {"rate", "adj", "max", "sell", "unit"})
    ):
        record.omit_charge(
            UNKNOWN_FIELDS,
            Message("tier_fields_unknown", field=name, unknown_fields=format_list(unknown)),
        )
    has_end = raw_tier.get("max") not in (None, "") and end < MAX_PRICE
    price = round((rate + adjustment) * price_scale, 10)
    return _Tier(price, bool(rate), limit, round(end * end_scale, 10) if has_end else None)


def _compute_tier_starts(
    record: Record, name: str, tiers: Sequence[_Tier]
) -> list[tuple[Limits, float]]:
    """Return the lower limits and the price of each valid tier."""
    starts: list[tuple[Limits, float]] = []
    start: Limits | None = {}  # None after a tier with no end
    after_block: Limits | None = None
    for index, tier in enumerate(tiers):
        if tier.is_per_kw and after_block is not None:
            start, after_block = after_block, None
        if start is None:
            record.omit_charge(
                _INVALID_TIERS,
                Message("tiers_after_unbounded_tier", field=name),
            )
        elif _is_block_header(tier, tiers[index + 1 :]):
            after_block = _compute_next_start(start, tier)
            if tier.has_rate:
                record.warn(Message("block_priced_by_tiers", field=name))
        elif _compute_next_start(start, tier) == start and index + 1 < len(tiers):
            record.omit_charge(_INVALID_TIERS, Message("tier_limit_not_increasing", field=name))
        else:
            starts.append((start, tier.price))
            start = _compute_next_start(start, tier)
    if tiers and (start is not None or after_block is not None):
        record.warn(Message("last_tier_unbounded", field=name))
    return starts


def _compute_next_start(start: Limits, tier: _Tier) -> Limits | None:
    if tier.end is None:
        return None
    return start | {tier.limit: tier.end} if tier.end > start.get(tier.limit, 0) else start


def _is_block_header(tier: _Tier, later: Sequence[_Tier]) -> bool:
    """The URDB nests kWh tiers in a kWh/kW block by listing them after it."""
    if not (tier.is_per_kw and later) or later[0].is_per_kw or later[0].end is None:
        return False
    return not tier.has_rate or any(later_tier.is_per_kw for later_tier in later)


def _build_document(starts: Sequence[tuple[Limits, float]], price_name: str) -> dict[str, Any]:
    first = starts[0][1] if starts else 0.0
    if all(price == first for _, price in starts):
        return {price_name: first}
    tiers = [start | {price_name: price} for start, price in starts[1:]]
    return {price_name: first, "tiers": tiers}
