"""Opens, prices and closes faults from the days' evidence, and reports each cause once."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from statistics import fmean, median
from typing import NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from building_models.diagnostics.evidence import DayEvidence, Totals
from building_models.diagnostics.kinds import KINDS, Equipment, Kind, Threat
from building_models.documents.measurement import READING_FIELDS
from building_models.messages import Message, MessageDetail, describe_parts
from building_models.site.site import Site
from building_models.times import HOUR_S, from_seconds

MAX_HISTORY_DAYS = 60
_PRICED_HOURS = 7 * 24
_MAX_CLEAR_SHARE = 0.1  # of a day's observed hours with the symptom, for the day to show a repair
_MIN_REPAIR_HOURS, _REPAIR_DEMAND_SHARE = 6.0, 0.9
_THREAT_KH_PER_ZONE_DAY = 6.0
_CHART_SPAN = timedelta(days=3)
_MAX_ONSET_LAG = timedelta(days=7)  # A cause can take this much longer to show than its effect.
_MAX_CHARTED_ZONES = 3
_ZONE_POINTS = {
    "supply_sensor_offset": ("discharge_temp_c",),
    "duct_pressure_low": ("flow_kg_s", "flow_setpoint_kg_s"),
    "reheat_supply_failed": ("reheat_percent", "discharge_temp_c"),
    "running_unoccupied": ("flow_kg_s",),
}


class Point(BaseModel):
    model_config = ConfigDict(frozen=True)

    field: str = Field(description="A reading field.")
    id: str | None = Field(description="Its zone or air handler; null for the building.")


class Evidence(BaseModel):
    model_config = ConfigDict(frozen=True)

    hours: float = Field(description="Hours with the symptom.")
    observed_hours: float = Field(description="Hours in which it could show, on the same days.")
    day_count: int
    conditions: list[int] = Field(description="Guideline 36's fault conditions that held.")
    points: list[Point] = Field(description="The points that show it, from `start` to `end`.")
    start: datetime
    end: datetime
    demand: float = Field(0, description="The load at which a repair must show, in any unit.")


class Fault(BaseModel):
    model_config = ConfigDict(frozen=True)

    kind: str
    zone: str | None = None
    air_handler: str | None = None
    affected_zones: list[str]
    since: datetime
    last_seen: datetime
    repaired_at: datetime | None = None
    message: MessageDetail
    remedy: MessageDetail
    evidence: Evidence
    cost_per_day: float
    discomfort_kh_per_day: float
    threat: Threat | None
    stretches: list[tuple[datetime, datetime]]  # in which the logs misstate the zones' heat flows

    @property
    def key(self) -> tuple[str, str]:
        return self.kind, self.zone or self.air_handler or ""


class SkippedCheck(NamedTuple):
    check: str
    owner: Equipment
    ids: tuple[str, ...]
    needs: tuple[str, ...]  # reading fields


class Diagnosis(NamedTuple):
    faults: list[Fault]  # costliest first, including repaired ones
    skipped: list[SkippedCheck]


@dataclass
class _Episode:
    """The days from a symptom's first appearance to its repair."""

    earlier: Fault | None = None  # the open fault, if it began before the first day
    days: list[tuple[DayEvidence, Totals]] = field(default_factory=list)  # with the symptom
    clear_days: list[tuple[DayEvidence, Totals]] = field(default_factory=list)  # since the last

    def is_confirmed(self, kind: Kind) -> bool:
        hours = sum(totals.hours for _, totals in self.days)
        return bool(self.earlier) or (hours >= kind.min_hours and len(self.days) >= kind.min_days)

    @property
    def demand(self) -> float:
        demands = [totals.symptom_demand for _, totals in self.days]
        return self.earlier.evidence.demand if self.earlier and not demands else median(demands)

    def is_repaired(self, kind: Kind) -> bool:
        hours = sum(totals.observed_hours for _, totals in self.clear_days)
        # A fault that has lasted for days can be intermittent, so one clear day is not enough.
        min_days = max(kind.min_days, 2 if len(self.days) > 2 or self.earlier else 1)
        return hours >= _MIN_REPAIR_HOURS and len(self.clear_days) >= min_days


def diagnose_faults(
    site: Site, days: Iterable[DayEvidence], open_faults: Iterable[Fault] = ()
) -> Diagnosis:
    """Return the latest episode of each fault, and the checks that lack a point.

    `open_faults` are an earlier diagnosis's. They stay open when their evidence is older than
    `days`, until `days` show a repair.
    """
    days = sorted(days, key=lambda day: day.day)
    earlier = {
        fault.key: fault
        for fault in open_faults
        if not days or fault.since.timestamp() < days[0].start_s
    }
    symptom_days: defaultdict[tuple[str, str], set[date]] = defaultdict(set)
    for day in days:
        for kind, rows in day.totals.items():
            for name in (name for name, totals in rows.items() if totals.hours):
                symptom_days[kind, name].add(day.day)
    logged = {(name, id_) for day in days for name, ids in day.logged.items() for id_ in ids}
    faults = []
    for kind, name in sorted(earlier.keys() | symptom_days.keys()):
        if kind not in KINDS or name not in _get_ids(site, KINDS[kind].owner):
            continue
        if episode := _find_latest_episode(kind, name, days, earlier.get((kind, name))):
            faults.append(_build_fault(site, kind, name, episode, days, logged))
    faults = [f for f in faults if not any(_is_cause(cause, f, symptom_days) for cause in faults)]
    faults.sort(key=lambda fault: (-fault.cost_per_day, -fault.discomfort_kh_per_day))
    return Diagnosis(faults, list(_iter_skipped_checks(site, logged)))


def _get_ids(site: Site, owner: Equipment) -> dict[str, int]:
    return site.zone_index if owner == "zone" else site.handler_index


def _find_latest_episode(
    kind_name: str, name: str, days: Sequence[DayEvidence], earlier: Fault | None
) -> _Episode | None:
    kind, episodes = KINDS[kind_name], [_Episode(earlier)]
    for day in days:
        if (totals := day.totals.get(kind_name, {}).get(name)) is None:
            continue
        episode = episodes[-1]
        if totals.hours >= max(kind.min_daily_hours, kind.min_share * totals.observed_hours):
            if episode.is_repaired(kind):
                episodes.append(episode := _Episode())
            episode.days.append((day, totals))
            episode.clear_days.clear()
        elif (
            (episode.days or episode.earlier)
            and totals.hours <= _MAX_CLEAR_SHARE * totals.observed_hours
            and totals.clear_demand >= _REPAIR_DEMAND_SHARE * episode.demand
        ):
            episode.clear_days.append((day, totals))
    return next((episode for episode in reversed(episodes) if episode.is_confirmed(kind)), None)


def _list_stretches(days: Iterable[tuple[DayEvidence, Totals]]) -> list[tuple[datetime, datetime]]:
    stretches: list[tuple[datetime, datetime]] = []
    for day, totals in days:
        for hour in range(totals.hour_bits.bit_length()):
            if totals.hour_bits >> hour & 1:
                start = from_seconds(day.start_s + hour * HOUR_S)
                end = start + timedelta(hours=1)
                if stretches and stretches[-1][1] == start:
                    start = stretches.pop()[0]
                stretches.append((start, end))
    return stretches


def _build_fault(
    site: Site,
    kind_name: str,
    name: str,
    episode: _Episode,
    days: Sequence[DayEvidence],
    logged: set[tuple[str, str]],
) -> Fault:
    kind, repaired_at = KINDS[kind_name], None
    if episode.is_repaired(kind):
        repaired_at = from_seconds(episode.clear_days[0][0].start_s)
    if episode.earlier and not episode.days:
        return episode.earlier.model_copy(update={"repaired_at": repaired_at})
    stretches, faulty = _list_stretches(episode.days), [totals for _, totals in episode.days]
    # The latest week in which the symptom showed, including its days with no symptom.
    last_day = episode.days[-1][0].day
    if not repaired_at and (days[-1].day - last_day).days < 7:
        last_day = days[-1].day
    priced, priced_hours = [], 0.0
    for day in reversed(days):
        if episode.days[0][0].day <= day.day <= last_day and priced_hours < _PRICED_HOURS - 1:
            priced.append(day.totals.get(kind_name, {}).get(name, Totals(0.0)))
            priced_hours += day.hours
    day_count = max(priced_hours / 24, 1.0)
    zones = {name} if kind.owner == "zone" else {z for totals in faulty[-7:] for z in totals.zones}
    affected = [zone for zone in site.zone_ids if zone in zones]
    discomfort_kh = sum(totals.discomfort_kh for totals in priced) / day_count
    cost_per_day = sum(totals.cost for totals in priced) / day_count
    is_uncomfortable = discomfort_kh >= _THREAT_KH_PER_ZONE_DAY * max(len(affected), 1)
    equipment = describe_parts(kind.owner.replace("_", " "), [name])
    value = round(
        fmean((totals.value for totals in faulty[-7:]), [t.hours for t in faulty[-7:]]), 1
    )
    chart_end = stretches[-1][1] + timedelta(hours=3)
    return Fault(
        kind=kind_name,
        zone=name if kind.owner == "zone" else None,
        air_handler=None if kind.owner == "zone" else name,
        affected_zones=affected,
        since=episode.earlier.since if episode.earlier else stretches[0][0],
        last_seen=stretches[-1][1],
        repaired_at=repaired_at,
        message=Message(f"fault_{kind_name}", equipment=equipment, value=value).detail,
        remedy=Message(f"remedy_{kind_name}").detail,
        evidence=Evidence(
            hours=sum(totals.hours for totals in faulty),
            observed_hours=sum(totals.observed_hours for totals in faulty),
            day_count=len(faulty),
            conditions=sorted({number for totals in faulty for number in totals.conditions}),
            points=_list_points(site, kind_name, name, affected, logged),
            start=max(chart_end - _CHART_SPAN, stretches[0][0] - timedelta(days=1)),
            end=chart_end,
            demand=episode.demand,
        ),
        cost_per_day=round(max(cost_per_day, kind.min_cost_per_day), 2) or 0.0,
        discomfort_kh_per_day=round(discomfort_kh, 1),
        threat=kind.threat or ("comfort" if is_uncomfortable else None),
        stretches=stretches if kind.distorts_logs else [],
    )


def _list_sensor_ids(site: Site, owner: Equipment, name: str, field_name: str) -> list[str]:
    """Return the ids of the sensors of `field_name` that belong to or serve equipment `name`."""
    field_owner = READING_FIELDS[field_name].owner
    if field_owner in ("building", owner):
        return [name if field_owner == owner else ""]
    if owner == "zone":
        return [site.building.zones[site.zone_index[name]].air_handler]
    return [zone.id for zone in site.building.zones if zone.air_handler == name]


def _list_points(
    site: Site, kind_name: str, name: str, affected: list[str], logged: set[tuple[str, str]]
) -> list[Point]:
    kind = KINDS[kind_name]
    points = [
        (field_name, sensor)
        for field_name in kind.charted.split()
        for sensor in _list_sensor_ids(site, kind.owner, name, field_name)
    ]
    for field_name in _ZONE_POINTS.get(kind_name, ()):
        zones = [zone for zone in affected if (field_name, zone) in logged]
        points += [(field_name, zone) for zone in zones[:_MAX_CHARTED_ZONES]]
    return [Point(field=point[0], id=point[1] or None) for point in points if point in logged]


def _is_cause(cause: Fault, effect: Fault, days: Mapping[tuple[str, str], set[date]]) -> bool:
    """Return whether `cause` accounts for `effect`. `days` holds each key's days with a symptom."""
    if cause.kind not in KINDS[effect.kind].explained_by.split():
        return False
    if cause.key[1] != effect.key[1] and set(cause.affected_zones).isdisjoint(
        effect.affected_zones
    ):
        return False
    if cause.repaired_at and effect.last_seen > cause.repaired_at:
        return False
    is_earlier = cause.since <= min(effect.since + _MAX_ONSET_LAG, effect.last_seen + _CHART_SPAN)
    return is_earlier or len(days[effect.key] & days[cause.key]) > 0.8 * len(days[effect.key])


def _iter_skipped_checks(site: Site, logged: set[tuple[str, str]]) -> Iterator[SkippedCheck]:
    has_coil = dict(zip(site.zone_ids, site.boxes.reheat_max_kw > 0, strict=True))
    for kind_name, kind in KINDS.items():
        ids_by_needs: dict[tuple[str, ...], list[str]] = {}
        for name in _get_ids(site, kind.owner):
            if kind.owner == "zone" and kind_name.startswith("reheat") and not has_coil[name]:
                continue
            needs = tuple(
                choices[0]
                for choices in (need.split("|") for need in kind.needs.split())
                if not any(
                    (field_name, sensor) in logged
                    for field_name in choices
                    for sensor in _list_sensor_ids(site, kind.owner, name, field_name)
                )
            )
            if needs:
                ids_by_needs.setdefault(needs, []).append(name)
        for needs, ids in ids_by_needs.items():
            yield SkippedCheck(kind_name, kind.owner, tuple(ids), needs)
