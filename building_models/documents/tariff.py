"""The tariff document: time-of-use prices, tiers, demand charges, ratchets and fees."""

import re
from itertools import pairwise
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from building_models.documents.base import (
    MAX_DEMAND_CHARGES,
    MAX_RATES,
    MAX_TIERS,
    Document,
    Number,
    Text,
    reject_field,
)
from building_models.documents.operation import (
    MAX_PRICE,
    ClockTime,
    Dates,
    Days,
    Holidays,
    Minutes,
    require_nonzero_duration,
)

Price = Annotated[Number, Field(ge=-MAX_PRICE, le=MAX_PRICE)]
Amount = Annotated[Number, Field(ge=0, le=MAX_PRICE)]
Months = Annotated[
    tuple[Annotated[int, Field(ge=1, le=12)], ...], Field(min_length=1, max_length=12)
]
YearMonth = Annotated[str, Field(pattern=r"^[0-9]{4}-(0[1-9]|1[0-2])$")]
_MONTH = re.compile(r"([0-9]{4}-)?(0[1-9]|1[0-2])")


class TariffHours(Document):
    """Some hours of some days, in the building's local time."""

    season: Dates | None = Field(
        None, examples=["06-01/09-30"], description="Its first and last day. Default: all year."
    )
    days: Days | None = Field(None, description="Default: every day, holidays too.")
    start: ClockTime = "00:00"
    end: ClockTime = Field("24:00", description="Before `start`: on the next day.")

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        require_nonzero_duration(self.start, self.end)
        return self


class EnergyTier(Document):
    """The price beyond some amount of the billing period's energy, counted over all its hours."""

    above_kwh: Amount = 0
    above_kwh_per_day: Amount = Field(0, description="Times the period's days.")
    above_kwh_per_kw: Amount = Field(0, description="Times the period's billing demand.")
    above_kwh_per_kw_day: Amount = Field(0, description="Times both.")
    price_per_kwh: Price

    @model_validator(mode="after")
    def _check_threshold_is_set(self) -> Self:
        if self.model_fields_set == {"price_per_kwh"}:
            reject_field(
                ("above_kwh",), "Say where this tier starts.", "The first price needs no tier."
            )
        return self


EnergyTiers = Annotated[
    tuple[EnergyTier, ...],
    Field(
        max_length=MAX_TIERS,
        description="Later prices. Each kWh pays the last listed tier whose limits it is above.",
    ),
]


def _require_ascending_tiers(tiers: tuple[EnergyTier, ...]) -> None:
    """Reject a tier whose limits are all at or below the previous tier's, which it would hide."""
    limits = [tuple(tier.model_dump(exclude={"price_per_kwh"}).values()) for tier in tiers]
    for index, (earlier, later) in enumerate(pairwise(limits), 1):
        if all(new <= old for new, old in zip(later, earlier, strict=True)):
            reject_field(
                ("tiers", index), "It starts no later than the tier before.", "List them in order."
            )


class EnergyRate(TariffHours):
    """A price for some hours of some days, in the building's local time."""

    name: Text | None = Field(None, examples=["Summer peak"])
    price_per_kwh: Price
    tiers: EnergyTiers = ()

    @model_validator(mode="after")
    def _check_tiers(self) -> Self:
        _require_ascending_tiers(self.tiers)
        return self


def _validate_month(month: str) -> str:
    if not _MONTH.fullmatch(month):
        reject_field((), "Write a month as '07' for every year, or as '2026-07' for one year.")
    return month


Rates = Annotated[
    tuple[EnergyRate, ...],
    Field(
        max_length=MAX_RATES,
        description="Prices by season, day and hour. Of rates that overlap, the first counts.",
    ),
]
FuelAdjustments = Annotated[
    dict[Annotated[str, AfterValidator(_validate_month)], Price],
    Field(
        max_length=240,
        examples=[{"07": 0.021, "2026-08": 0.034}],
        description="Added to these prices, by calendar month: 07 is every July, and 2026-07 "
        "overrides it.",
    ),
]


def _validate_energy_prices(prices: EnergyPrices) -> None:
    if prices.price_per_kwh is None:
        if prices.time_of_use:
            cause = "Hours that no rate covers need a price."
            reject_field(("price_per_kwh",), cause, "Add it, such as the off-peak one.")
        if prices.tiers:
            reject_field(
                ("price_per_kwh",), "Energy below the first tier needs a price.", "Add it."
            )
        if prices.fuel_adjustments_per_kwh:
            reject_field(
                ("price_per_kwh",), "Fuel adjustments are added to a price.", "Add it, or 0."
            )
    _require_ascending_tiers(prices.tiers)


class SupplyPrices(Document):
    """The supplier's energy prices, which add to delivery. A posted price replaces only these."""

    price_per_kwh: Price | None = Field(
        None, description="Where no price is posted and no rate applies."
    )
    tiers: EnergyTiers = ()
    time_of_use: Rates = ()
    fuel_adjustments_per_kwh: FuelAdjustments = Field(default_factory=dict)

    @model_validator(mode="after")
    def _validate_prices(self) -> Self:
        _validate_energy_prices(self)
        return self


class DemandTier(Document):
    """The charge for each kW beyond some level."""

    above_kw: Number = Field(gt=0, le=MAX_PRICE)
    charge_per_kw: Price


class DemandCharge(Document):
    """A charge on each billing period's highest demand within some hours."""

    name: Text | None = Field(None, examples=["Summer peak demand"])
    charge_per_kw: Price
    tiers: tuple[DemandTier, ...] = Field((), max_length=MAX_TIERS)
    hours: tuple[TariffHours, ...] = Field(
        (), max_length=MAX_RATES, description="One peak is taken over them all. Default: always."
    )
    ratcheted: bool | None = Field(
        None,
        description="Whether the ratchets and the minimum billing demand set a floor under it. "
        "Default: only if it applies at every hour of its season.",
    )

    @model_validator(mode="after")
    def _check_tiers(self) -> Self:
        for index, (earlier, later) in enumerate(pairwise(self.tiers), 1):
            if later.above_kw <= earlier.above_kw:
                reject_field(
                    ("tiers", index, "above_kw"), remedy="List the tiers from the lowest up."
                )
        return self


class Ratchet(Document):
    """A floor under the billing demand: a share of the highest peak of earlier periods.

    A period belongs to the month in which it starts.
    """

    percent: Number = Field(gt=1, le=100, examples=[80])
    lookback_months: int = Field(11, ge=1, le=60, description="Before the period being billed.")
    peak_months: Months | None = Field(None, description="Whose peaks count. Default: all.")
    billed_months: Months | None = Field(None, description="When it applies. Default: all.")


class Tariff(Document):
    """Prices, all in one currency."""

    name: Text | None = Field(None, examples=["PG&E B-19"])
    currency: Text | None = Field(None, description="A label, such as USD; nothing is converted.")
    price_per_kwh: Price | None = Field(
        None, description="Where no rate applies. The whole price, unless supply is separate."
    )
    tiers: EnergyTiers = ()
    time_of_use: Rates = ()
    fuel_adjustments_per_kwh: FuelAdjustments = Field(default_factory=dict)
    delivery_only: bool | None = Field(
        None,
        description="Whether these prices cover only delivery, so that `supply` or posted prices "
        "add to them. Default: only if there is a `supply`.",
    )
    supply: SupplyPrices | None = None
    holidays: Holidays = Field(
        (),
        description="The utility's, such as 12-25 or 07-04-observed. Hours for days of the week "
        "do not apply on them.",
    )
    gas_price_per_kwh: Amount | None = Field(
        None, description="Default: a third of the mean electricity price."
    )
    demand_charge_per_kw: Number = Field(
        0, ge=0, le=MAX_PRICE, description="Charged on each billing period's peak."
    )
    demand_charges: tuple[DemandCharge, ...] = Field(
        (),
        max_length=MAX_DEMAND_CHARGES,
        description="They add to each other and to `demand_charge_per_kw`.",
    )
    minimum_billing_demand_kw: Amount = Field(
        0, description="The least demand that is billed, for the charges that ratchets bind."
    )
    ratchets: tuple[Ratchet, ...] = Field((), max_length=12, description="The highest counts.")
    past_peaks_kw: dict[YearMonth, Amount] = Field(
        default_factory=dict,
        max_length=240,
        examples=[{"2026-07": 480, "2026-08": 455}],
        description="For the ratchets, from old bills. Other months' peaks come from the readings.",
    )
    fixed_charge_per_month: Price = 0
    fixed_charge_per_day: Price = 0
    minimum_bill_per_month: Amount = 0
    minimum_bill_per_day: Amount = 0
    billing_day: int = Field(
        1, ge=1, le=31, description="A period starts on this day, or on a shorter month's last."
    )
    demand_interval_minutes: Minutes = Field(15, description="The peak is a mean over this long.")
    unmodelled_charges: tuple[Text, ...] = Field(
        (),
        max_length=50,
        examples=[["Coincident demand charge"]],
        description="Charges that no other field can state. They mark every bill as incomplete.",
    )

    @model_validator(mode="after")
    def _validate_prices(self) -> Self:
        _validate_energy_prices(self)
        if self.supply is not None and self.delivery_only is False:
            remedy = "Remove supply, or set delivery_only."
            reject_field(("delivery_only",), "A supply price adds to delivery.", remedy)
        return self

    @property
    def has_separate_supply(self) -> bool:
        return bool(self.delivery_only) or self.supply is not None

    @property
    def fallback_prices(self) -> EnergyPrices:
        """The prices that a posted price replaces: the supply's if separate, else the tariff's."""
        return (self.supply or SupplyPrices()) if self.has_separate_supply else self

    @property
    def needs_posted_prices(self) -> bool:
        return self.fallback_prices.price_per_kwh is None

    @property
    def lacks_delivery_price(self) -> bool:
        return self.has_separate_supply and self.price_per_kwh is None


type EnergyPrices = Tariff | SupplyPrices
