"""The tariff in force on each local day, which plans, bills, reports and trials all use.

The building document holds the latest rate, which may not have started yet.
"""

from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from sqlalchemy import bindparam, select
from sqlalchemy.orm import Session

from building_models.documents import Building
from building_models.documents.tariff import Tariff
from building_models.site.site import Site
from building_models.tariffs.demand import BillingPeriod
from service.buildings.repository import get_building_time, load_document, load_site, save_building
from service.buildings.schemas import TariffChange
from service.buildings.tables import BuildingRow, EarlierTariffRow
from service.core.errors import InvalidError
from service.db.prepared import Prepared

MAX_NOTICE = timedelta(days=366)  # A later effective date is probably a mistyped year.
_SELECT_NEWEST_FIRST = Prepared(
    select(EarlierTariffRow.version, EarlierTariffRow.end_date)
    .where(EarlierTariffRow.building_pk == bindparam("pk"))
    .order_by(EarlierTariffRow.end_date.desc())
)
_SELECT_VERSION_IN_FORCE = Prepared(
    select(EarlierTariffRow.version)
    .where(EarlierTariffRow.building_pk == bindparam("pk"))
    .where(EarlierTariffRow.end_date > bindparam("day"))
    .order_by(EarlierTariffRow.end_date)
    .limit(1)
)


class DatedTariff(NamedTuple):
    effective_date: date | None  # None for the first, which applies to all earlier days
    end_date: date | None  # the next one's `effective_date`
    version: int
    tariff: Tariff


@dataclass(frozen=True)
class TariffHistory:
    timezone: ZoneInfo
    items: list[DatedTariff]  # oldest first

    def get_item(self, time: datetime) -> DatedTariff:
        day = time.astimezone(self.timezone).date()
        return next(item for item in self.items if item.end_date is None or day < item.end_date)

    def get_tariff(self, time: datetime) -> Tariff:
        return self.get_item(time).tariff

    def get_period(self, time: datetime) -> BillingPeriod:
        return BillingPeriod.from_time(time, self.timezone, self.get_tariff(time).billing_day)


def load_tariff_history(session: Session, building: BuildingRow) -> TariffHistory:
    """Consecutive equal tariffs are merged. The current `past_peaks_kw` apply to all of them."""
    site = load_site(session, building)
    current = site.building.tariff
    items = [DatedTariff(None, None, building.version, current)]
    session.flush()  # A row may be new.
    for row in _SELECT_NEWEST_FIRST.fetch_all(session.connection(), {"pk": building.pk}):
        tariff = _load_tariff(session, building, row.version)
        if past_peaks_kw := tariff.past_peaks_kw | current.past_peaks_kw:
            tariff = tariff.model_copy(update={"past_peaks_kw": past_peaks_kw})
        if _is_same_currency(tariff, items[0].tariff):
            tariff = tariff.model_copy(update={"currency": items[0].tariff.currency})
        if tariff.model_dump() != items[0].tariff.model_dump():
            items[0] = items[0]._replace(effective_date=row.end_date)
            items.insert(0, DatedTariff(None, row.end_date, row.version, tariff))
    return TariffHistory(site.timezone, items)


def apply_tariff_in_force(
    session: Session, building: BuildingRow, site: Site, time: datetime, version: int | None = None
) -> Site:
    """Return `site`, which is of `version` (default: the current), with the rate at `time`."""
    parameters = {"pk": building.pk, "day": time.astimezone(site.timezone).date()}
    earlier_version = _SELECT_VERSION_IN_FORCE.fetch_scalar(session.connection(), parameters)
    if earlier_version is None or earlier_version >= (version or building.version):
        return site
    tariff = load_tariff_history(session, building).get_tariff(time)
    return replace(site, building=site.building.model_copy(update={"tariff": tariff}))


def record_tariff_change(
    session: Session, building: BuildingRow, saved: Building, change: TariffChange, now: datetime
) -> bool:
    """Date the tariff of the version that was just `saved`. Return whether any day is repriced."""
    if building.version == 1:
        return False
    previous, current = _load_tariff(session, building, building.version - 1), saved.tariff
    changes_currency = building.measured_at and not _is_same_currency(previous, current)
    if change.tariff_change == "correction" and changes_currency:
        _require_same_currency(previous, current)
    if not (change.tariff_change == "new_rate" or change.effective_date or changes_currency):
        _delete_repeated_rates(session, building)
        return previous != current
    # A simulated building has no date until its first reading.
    has_date = building.measured_at or not building.simulated
    today = get_building_time(building, now).astimezone(ZoneInfo(saved.timezone)).date()
    effective_date = change.effective_date or today
    if effective_date > today + MAX_NOTICE and has_date:
        raise InvalidError(
            f"effective_date {effective_date} is over a year after today, {today}.",
            remedy="Correct the year, or save the rate nearer to its date.",
            field="effective_date",
        )
    rows = _load_rows(session, building)
    replaced = [row for row in rows if row.end_date >= effective_date]
    if change.tariff_change == "correction":
        replaced = replaced or rows[-1:]  # It moves the current rate's date.
    version = replaced[0].version if replaced else building.version - 1
    for row in replaced:
        session.delete(row)
    session.flush()
    session.add(EarlierTariffRow(building_pk=building.pk, end_date=effective_date, version=version))
    _delete_repeated_rates(session, building)
    return True


def correct_rate(
    session: Session, building: BuildingRow, day: date, tariff: Tariff, now: datetime
) -> bool:
    """Replace the rate in force on `day`. Return False, with no change, if it is the latest.

    An earlier rate is stored as a version, so this adds one, and another that restores the latest.
    """
    row = next((row for row in _load_rows(session, building) if day < row.end_date), None)
    if row is None:
        return False
    _require_same_currency(_load_tariff(session, building, row.version), tariff)
    document = load_document(session, building, building.version)
    for fields in ({"tariff": tariff.dump_input()}, {}):
        save_building(session, building.id, Building.model_validate(document | fields), now)
    row.version = building.version - 1
    _delete_repeated_rates(session, building)
    return True


def _delete_repeated_rates(session: Session, building: BuildingRow) -> None:
    """Delete the dates between equal rates, so that a correction covers the listed rate."""
    session.flush()
    if rows := _load_rows(session, building):
        end_dates = {item.end_date for item in load_tariff_history(session, building).items}
        for row in rows:
            if row.end_date not in end_dates:
                session.delete(row)


def _require_same_currency(previous: Tariff, corrected: Tariff) -> None:
    if not _is_same_currency(previous, corrected):
        raise InvalidError(
            f"A correction would relabel amounts in {previous.currency} as {corrected.currency}.",
            remedy="Save it as a new rate. If the currency was wrong from the start, give an "
            "effective date before the first reading.",
            field="tariff_change",
        )


def _is_same_currency(*tariffs: Tariff) -> bool:
    """A missing currency matches any."""
    return len({tariff.currency.casefold() for tariff in tariffs if tariff.currency}) <= 1


def _load_rows(session: Session, building: BuildingRow) -> list[EarlierTariffRow]:
    query = select(EarlierTariffRow).where(EarlierTariffRow.building_pk == building.pk)
    return list(session.scalars(query.order_by(EarlierTariffRow.end_date)))


def _load_tariff(session: Session, building: BuildingRow, version: int) -> Tariff:
    return Tariff.model_validate(load_document(session, building, version).get("tariff", {}))
