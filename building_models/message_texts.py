"""The template of each message code, and the labels of fields. `messages.py` renders them."""

from building_models.fault_texts import FAULT_TEXTS

_CLAMPED = (
    "is outside the safety envelope, and is held to it. Check the unit, or widen the building's "
    "safety ranges."
)
# Stored plans and reports hold these codes and parameter names, so neither may be removed.
TEMPLATES = {
    "text": "{text}",
    "sentences": "{sentences:| }",
    "parts": "{kind} {ids:quoted}",
    "parts_truncated": "{kind} {ids:quoted} and {more:,} more",
    "interval": "from {start:time} to {end:time}",
    "intermittent": "at times between {start:time} and {end:time}",
    "parts_and_times": "{parts} {when}",
    "override_clamped": "The {field:field} of override {id} " + _CLAMPED,
    "event_band_clamped": "For {zones}, the band of event {id} " + _CLAMPED,
    "meter_fault": "{field:field} {fault}",
    "sensor_fault": "{field:field} {fault} in {parts}",
    "sensor_ignored": "{fault}, so the plan does without it. Check the sensor.",
    "no_temperatures": "No zone temperature has been measured, so all are estimated. Post "
    "measurements.",
    "temperature_estimated": "The temperature reading is {fault} in {zones}, so it is estimated "
    "by the model. Check the sensor.",
    "occupancy_extended": "occupancy is not posted for {zones} {when}, so it is extended from "
    "earlier days, or else from office hours.",
    "forecast_too_hot": "{field:field} reaches {value:g} C. {remedy}",
    "band_end_clamped": "{field:field} of {zones} " + _CLAMPED + " For a missing value, send null.",
    "forecast_far_from_sensor": "{@outdoor_temp_c} is forecast as {forecast_c:.1f} but reads "
    "{measured_c:.1f}. {remedy}",
    "set_currency": " If it is right, set {@tariff.currency}.",
    "price_too_high": "{@price_per_kwh} is typically {price:g}, which looks like a price per MWh "
    "or in cents. Divide it by 1000 or by 100.{remedy}",
    "price_implausible": "A price of {price:g} a kWh is far above any usual rate. If it is in "
    "cents, enter {from_cents:g}.",
    "series_without_end": "{field:field} holds with no end in {zones}. Close a list of points "
    "with a null value, or withdraw the series.",
    "no_outdoor_forecast": "No {@outdoor_temp_c} is forecast, so {temp_c:.1f C} {source}. Post a "
    "forecast.",
    "series_extended": "{field:field} is not posted {when}, so it is extended from the values "
    "that are.",
    "override_cuts_ventilation": "Overrides leave less than the ventilation flow in {where}.",
    "override_in_plan": "Override {id} holds {fields:field| and } of {part} until {end:time}.",
    "event_in_plan": "Event {id} caps site power at {cap_kw:g} kW from {start:time} to {end:time}.",
    "minimums_raised": "Ventilation raises the minimum airflow above the box's scheduled minimum "
    "in {rises}{more}. If those minimums already hold the ventilation, set {@ventilation.method} "
    "to {@box_minimums}.",
    "power_cap_missed": "The power cap of {cap_kw:g} kW cannot be met: site power is up to "
    "{excess_kw:.2f} kW above it {when}.",
    "comfort_missed": "Zone {zone:quoted} is outside its comfort band by up to {excess_k:.1f K} "
    "{when}.",
    "comfort_also_missed": "Comfort is also missed in {where}.",
    "baseline_uncalibrated": "The model is not calibrated, so this is a rough guess.",
    "baseline_partly_logged": "The logs cover {percent:.0f}% of the zones' time. For the rest, the "
    "BMS is taken to be plain thermostats.",
    "baseline_hours_assumed": "Office hours are assumed, so the schedule's saving may be false. "
    "Set {@occupancy_schedule}.",
    "baseline_uncomfortable": "The BMS often left occupied zones outside the comfort band, and "
    "zoneflow pays to keep them in it. If nobody minded, set later hours or a wider band.",
    "baseline_unmetered": "No percentage is given, since no meter confirms {percent:.0f}% of the "
    "baseline's energy. Import {fields:field| or } for these days, and calibrate.",
    "baseline_fuel_unmetered": "{percent:.0f}% of the baseline's energy is not checked against a "
    "meter. Import {fields:field| or } for these days, and calibrate.",
    "baseline_meter_too_large": "No percentage is given, since metered {field:field} moves "
    "{ratio:.1f} times as much as these zones' HVAC. Both runs include the rest. A submeter on "
    "these air handlers, or the other zones' logs and the coils' true ratings, would settle it.",
    "baseline_misses_meter": "No percentage is given, since the baseline misses {field:field} by "
    "{total_percent:.0f}% in total and {daily_percent:.0f}% on a typical day. Calibrate on three "
    "weeks that include this meter, and check what it serves.",
    "below_minimum_bill": "The bill is projected to stay below the tariff's minimum, so the plan "
    "saves energy but does not shift it.",
    "poor_model": "The model is poor for {zones}, so plain rules are followed there, with no "
    "heating or cooling ahead of prices. Calibrate, and read the verdicts.",
    "override_suspended": "Override {id} is suspended: the air is {hazard} in {zones}.",
    "no_supply_price": "The tariff covers only delivery, so {price:g} is assumed for supply. Post"
    " supply prices, or set {@tariff.supply.price_per_kwh}.",
    "no_price": "No {@price_per_kwh} is posted, so {price:g} is assumed. Post prices, or set "
    "{@tariff.price_per_kwh}.",
    "no_delivery_price": "The tariff has no delivery price, so {price:g} is assumed. Set "
    "{@tariff.price_per_kwh}, to 0 if there is none.",
    "band_clamped": "The building's comfort band for {zones} " + _CLAMPED,
    "posted_band_clamped": "The posted {@comfort_min_c} or {@comfort_max_c} of {where} " + _CLAMPED,
    "band_crossed": "{@comfort_min_c} is above {@comfort_max_c} in {where}, so the temperature "
    "between them is held.",
    "minimum_above_maximum": "The minimum airflow is above {@max_flow_kg_s} of {where}, so "
    "ventilation falls short.",
    "intake_too_small": "The zones need more outdoor air than {@min_outdoor_air_kg_s} of {where},"
    " so ventilation falls short. Raise the intake, or check design_occupancy and the ventilation"
    " rates.",
    "no_box_minimum": "{@ventilation.method} is {@box_minimums}, but there is no {@min_flow_kg_s}"
    " for {where}, so people there may get no air. Give the box's minimum, or use outdoor_air.",
    "all_return_air": "the air handler's {@return_air_fraction} is 1",
    "posted_minimum_zero": "the posted {@min_flow_kg_s} is 0",
    "rates_zero": "the ventilation rates and {@min_flow_kg_s} are 0",
    "no_ventilation": "People get no ventilation in {where}, because {cause}. Correct it, or if "
    "another system ventilates there, set {@ventilation.method} to {@box_minimums} and both rates"
    " to 0.",
    "readings_dropped": "{field:field} is doubted and left out in {count} of the readings. Check "
    "the {source}.",
    "no_solar_log": "{@solar_w_m2} is not logged, so the sun is fitted as a gain by time of week.",
    "no_reheat_log": "None of {@reheat_percent}, {@discharge_temp_c} and {@reheat_kw} is logged "
    "in {zones}, so only times too warm for heating are used. For a box with no coil, set "
    "{@reheat_max_kw} to 0.",
    "no_supply_log": "{@supply_temp_c} is not logged for {air_handlers}, so its design value is "
    "used.",
    "plant_not_fitted": "The fan, COP and heating curves are not fitted. They need a day of "
    "{@electric_kw} or three of {@site_kw}, with most zones' airflow and reheat.",
    "no_site_power": "There is no {@site_kw} in this period. Post or import the site's meter.",
    "site_power_gaps": "{hours:,.2f} hours have no {@site_kw}, and count as no power.",
    "site_power_spikes": "Values of {@site_kw} that leapt and did not last are left out: "
    "{count:,}, the first at {time:time}.",
    "site_power_coarse": "For {hours:,.0f} hours, {@site_kw} is a mean over more than the "
    "{minutes:g}-minute demand interval, so the peak and the demand charge are probably too low. "
    "Import {minutes:g}-minute data.",
    "site_power_stuck": "{@site_kw} was stuck at {power_kw:g} from {start:time} to {end:time}, "
    "which counts as a gap. Check the meter, or import the utility's readings.",
    "no_past_peaks": "The ratchet has no peak for {months}, so the bill may be too low. Give them"
    " in {@tariff.past_peaks_kw}.",
    "energy_unpriced": "{energy_kwh:,.0f} kWh have no {part}, so {price:g} is assumed. Post "
    "prices, or set {field:field}.",
    "posted_prices_used": "Posted prices replaced the tariff's {part} for {energy_kwh:,.0f} kWh "
    "between {start:time} and {end:time}.",
    "in_month": "{month}: {warning}",
    "deadband_applied": "The setpoints are served {deadband_k:g K} apart, the zone's deadband.",
    "forecasts_ended": "Forecasts have run out, so plans guess them from earlier days: "
    "{fields:field}.",
    "faulty_reading": "The reading {fault}.",
    "faulty_temperature": "The temperature reading {fault} in {zones}.",
    "in_columns": "{columns}: {warning}",
    "total_read": "It was read as a meter's running total; `energy` sets that.",
    "total_with_resets": "It was read as a meter's running total; `energy` sets that. Its resets, "
    "rollovers and stray readings were allowed for.",
    "above_box_maximum": "It is far above its box's maximum. Check that it is in {unit}.",
    "valve_as_power": "It is far above its box's maximum. Check that it is in {unit}, and not a "
    "valve's percent.",
    "flag_as_people": "{cause} It was read as people.",
    "airflow_not_logged": "{zones}: no airflow was logged, so the others' median was taken.",
    "airflow_constant": "{zones}: the airflow was nearly constant, and may be only the minimum.",
    "decimal_mark_inferred": "{value} was read as having decimals; `decimal` sets the mark.",
    "footer_skipped": "Row {row} has no time, and was left out as a footer with any below it.",
    "second_table_skipped": "Another table starts at row {row}, and was not read.",
    "duplicate_times": "Some rows repeat an earlier row's time, and the later value was kept.",
    "change_of_value_log": "It was read as a change-of-value log, in which each value holds until "
    "the next row; `logged` sets that.",
    "logger_outage": "Some gaps are too long for an unchanged value, so the logger was taken to be "
    "down and nothing is stored for them. A value holds for {max_hold_h} hours at most, and a zero,"
    " a state or a setpoint for {max_idle_hold_h}.",
    "currency_differs": "Prices are in {file_currency}, but the tariff's currency is "
    "{tariff_currency}. They were not converted.",
    "energy_to_power": "Each interval's energy in {unit} was turned into its mean power.",
    "fractions_as_true": "It has values between 0 and 1, which were read as true.",
    "binary_occupancy": "It is only ever 0 or 1, so it may be a mode and not a head count. It was "
    "read as one person, in a zone designed for {design_occupancy:.0f}. Import a mode as the series"
    " `occupied`.",
    "last_price_open_ended": "The last price has no end, so it holds until it is replaced.",
    "sentinel_as_price": "{value:g} was read as a price. If it is none, give `missing`.",
    "sentinel_as_missing": "{value:g} was taken to mark a missing value.",
    "times_as_ends": "Each time was read as the end of its interval; `stamps` sets that.",
    "times_fill_days": "The times fill whole days, so each was read as the start of its interval; "
    "`stamps` sets that.",
    "percent_may_be_fraction": "{column} is never above 1%. If it runs from 0 to 1, give `unit` as "
    "fraction.",
    "unit_overridden": "The file gives {column} in {file_unit}, but `unit` is {unit}, which was "
    "used.",
    "longest_list_read": "Of several lists, the longest was read: {name}.",
    "file_without_table": "It has no table, and was not read.",
    "readings_unusable": "{count:,} of the file's readings are marked as questionable, projected or"
    " weather-normalized, and were left out.",
    "readings_estimated": "{count:,} of the file's readings are the utility's estimates.",
    "months_from_several_years": "The months come from several years, and were placed in the first "
    "row's. `year` sets another.",
    "encoding_inferred": "The file is not UTF-8, and was read as cp1252; `encoding` sets that.",
    "mapped_columns_absent": "The file lacks these mapped columns: {columns}.",
    "values_missing": "{count:,} values are missing under {columns}, and were left out.",
    "preview_truncated": "Only the first {count:,} points are shown.",
    "columns_not_read": "These columns were not read: {columns}.",
    "stored_without_plan": "The forecasts were stored, but no plan was made. {cause}",
    "column_inferred": "The column {column} was read; `column` sets another.",
    "readings_would_be_refused": "These readings would be refused. {cause} {remedy}",
    "date_order_inferred": "Dates were read {first_part} first, {reason}; `date_order` sets that.",
    "single_row_interval": "The one row was taken to last an hour; `interval_minutes` sets that.",
    "repeated_hour": "The clock repeats an hour, and the order of the rows decided which is which.",
    "timezone_from_file": "Times were read in {timezone}, from {source}; `timezone` sets another.",
    "hours_ending": "Hours run to 24, so each time was read as the end of its interval.",
    "timezone_from_building": "The times have no offset, and were read in the building's time zone,"
    " {timezone}; `timezone` sets another.",
    "timezone_overridden": "The file says {source}, but `timezone` is {timezone}, which was used.",
    "times_as_starts": "Each time was read as the start of its interval; `stamps` sets that.",
    "periods_across_clock_change": "The periods of {date} were counted from midnight, through the "
    "clock change.",
    "zones_estimated": "The new zones are estimates. Airflows are the highest and lowest that were "
    "logged, and floor areas assume 1 cfm a square foot. A box that never opened fully, as in "
    "winter, comes out too small. A zone list replaces the estimates.",
    "air_handler_inferred": "{zones}: put on {reason}. `serves` sets another.",
    "calibration_points_missing": "Calibration needs {points}. Look among the patterns that are not"
    " imported, or import another file later.",
    "zone_not_recognized": "{points}: no zone was recognized in the name, so it is not imported. If"
    " it is a zone's, give `correct` as NAME=temp_c,,ZONE.",
    "words_as_missing": "These words among the values are taken as missing: {words}.",
    "zones_are_placeholders": "The file has no boxes, so each air handler was given one zone of "
    "{area_m2:,} m2. Faults' costs assume that size. A zone list corrects it.",
    "equipment_fault": "{title}: {parts}.",
    "dead_coil_in_plan": "Reheat has failed in {zones}, so the plan counts on none there.",
    "rogue_in_plan": "The supply air is not cooled further for {zones}, where a fault is open.",
    "no_airflow_mapped": "Zones cannot be proposed, since no box's airflow is mapped. Correct the "
    "pattern of the airflows, or import a zone list first.",
    "rate_expired": "This rate expired on {date}. Look for the one that replaced it.",
    "rate_not_started": "This rate starts on {date}. Unless that is its `effective_date`, it is "
    "used now.",
    "export_rule_not_modelled": "The rule for exported power (`dgrules`: {rule}) is not modelled. "
    "Exports earn the buy price.",
    "rate_fields_unknown": "These fields are unknown, and not used: {fields}.",
    "charge_not_modelled": "{charge} is not modelled: {fields}.",
    "service_type_unknown": "The `servicetype` {service_type} is unknown, so the record is taken as"
    " the whole price. If it is only a part, set it to 'Delivery' or 'Energy'.",
    "no_energy_rates": "The record has no `energyratestructure`, so energy is priced as before.",
    "delivery_only_record": "The record covers only delivery, and the tariff has no supply price. "
    "Give the option `supply_price_per_kwh`, or post supply prices or add their feed.",
    "prices_kept_as_supply": "The record covers only delivery, so the present prices, from "
    "{price:g} a kWh, are kept as supply and added to it. If they include delivery, give the option"
    " `supply_price_per_kwh`.",
    "supply_fees_not_modelled": "The fees, minimum charge and ratchets of a supply record are not "
    "modelled.",
    "ratchet_lookback_assumed": "`{field}` does not say how far it looks back, so 11 months is "
    "assumed.",
    "demand_window_not_modelled": "A `demandwindow` of {minutes:g} minutes is not modelled, and is "
    "left out.",
    "weekend_schedule_missing": "The record has no `{field}`, so weekends are priced as weekdays.",
    "ratchet_incomplete": "The ratchet is left out, since it needs a `lookbackpercent` between 1 "
    "and 100% and either `lookbackrange` or `lookbackmonths`.",
    "ratchet_percent_invalid": "A `{field}` of {percent:g}% is left out.",
    "fee_unit_missing": "The record has no `{unit_field}`, so `{field}` is taken as monthly.",
    "minimum_charge_negative": "The minimum charge (`{field}`) is below zero, and is left out.",
    "fee_not_modelled": "{charge} is not modelled: '{field}'.",
    "period_without_rate": "A period of `{field}` has no rate, so its energy is taken to be free.",
    "kva_as_kw": "`{field}` counts kVA. Reactive power is not modelled, so a kVA is a kW here.",
    "sell_rates_not_modelled": "The `sell` rates of `{field}` are not modelled. Exports earn the "
    "buy price.",
    "tier_fields_unknown": "Tiers of `{field}` have unknown fields, which are not used: "
    "{unknown_fields}.",
    "last_tier_unbounded": "The last tier of `{field}` has a `max`. Its rate is used beyond that "
    "too.",
    "daily_demand_not_modelled": "`{field}` is in {unit}. Daily demand charges are not modelled, so"
    " it is charged on the billing period's peak for 365/12 days.",
    "horsepower_as_kw": "`{field}` counts hp, each of which is taken as {kw_per_hp} kW of demand.",
    "tiers_after_unbounded_tier": "A tier of `{field}` has no `max`, so the tiers after it are left"
    " out.",
    "block_priced_by_tiers": "A kWh/kW block of `{field}` is priced only by the kWh tiers in it.",
    "tier_limit_not_increasing": "A tier of `{field}` is left out, since its `max` does not rise.",
    "unlisted_zones_kept": "The list lacks the zones {zones}, which were kept. `replace` "
    "removes them.",
    "unlisted_zones_removed": "The list lacks the zones {zones}, which are removed.",
    "handler_flow_recomputed": "The maximum airflow of {air_handler:quoted} was the sum of its "
    "boxes', and is now their new sum.",
    "handler_flow_kept": "{air_handler:quoted} keeps the maximum airflow that was entered, which "
    "is {percent:.0f}% of its boxes' new sum.",
    "boxes_matched": "Boxes were matched to zones by number or name: {pairs}. `match` sets others.",
    "zones_without_points": "No point of the file is imported for the zones {zones}.",
    "default_air_handler": "Zones with no air handler were put on {air_handler}.",
    "handler_flow_summed": "Each new air handler's maximum airflow is the sum of its boxes'. "
    "Correct it if it is less.",
    "schedule_columns_read": "Columns were read thus: {summary}; `columns` sets others.",
    "reheat_assumed": "No column tells of reheat, so each new box is taken to have {coil_type} coil"
    " of 60 W/m2.",
    "hot_water_as_gas": "Hot-water coils are taken to be heated by gas, at the tariff's gas price.",
    "area_estimated": "{zones}: no floor area is given, so it is estimated at a square foot for "
    "each cfm of the maximum.",
    "schedule_row_skipped": "Row {row}, {first_cell}, was left out as a note or a total.",
    "coil_sized_from_water_flow": "Coils with only a water flow were sized for a drop of 20 F.",
    "override_stops_ventilation": "While this lasts, anyone in zone '{zone}' may get no "
    "ventilation.",
    "time_gaps": "Gaps in the times: {count:,}, the first from {start:time}.",
    "unit_inferred": "{field:field} has no unit in the file, and was read as {unit}, the only one "
    "that its values fit; `unit` sets another.",
    "past_forecast": "{field:field} was read as a forecast, though it is all in the past; `kind` "
    "sets that.",
    "supply_only_record": "The record covers only supply. Import the delivery record too, or set "
    "{@tariff.price_per_kwh} to the delivery price.",
    "minimums_hold_ventilation": "The minimum airflows are used as they stand, and are taken to "
    "hold the ventilation; {@ventilation.method} sets that.",
}
for _kind, (_fault, _remedy) in FAULT_TEXTS.items():
    TEMPLATES |= {f"fault_{_kind}": _fault, f"remedy_{_kind}": _remedy}
FIELD_LABELS = {
    "outdoor_temp_c": "outdoor temperature",
    "dew_point_c": "dew point",
    "solar_w_m2": "sunshine",
    "price_per_kwh": "electricity price",
    "tariff.price_per_kwh": "the tariff's price",
    "tariff.supply.price_per_kwh": "the tariff's supply price",
    "tariff.past_peaks_kw": "the tariff's past peaks",
    "tariff.currency": "the tariff's currency",
    "other_load_kw": "other load",
    "electric_kw": "HVAC power",
    "gas_kw": "HVAC gas power",
    "site_kw": "site power",
    "temp_c": "zone temperature",
    "mass_temp_c": "slab temperature",
    "supply_temp_c": "supply air temperature",
    "discharge_temp_c": "discharge temperature",
    "flow_kg_s": "airflow",
    "min_flow_kg_s": "minimum airflow",
    "max_flow_kg_s": "maximum airflow",
    "min_outdoor_air_kg_s": "minimum outdoor air",
    "return_air_fraction": "return air fraction",
    "reheat_kw": "reheat power",
    "reheat_max_kw": "reheat capacity",
    "reheat_percent": "reheat valve position",
    "damper_percent": "damper position",
    "heating_setpoint_c": "heating setpoint",
    "cooling_setpoint_c": "cooling setpoint",
    "comfort_min_c": "lowest comfortable temperature",
    "comfort_max_c": "highest comfortable temperature",
    "extra_gain_kw": "extra heat gain",
    "co2_ppm": "CO2",
    "humidity_percent": "humidity",
    "outdoor_humidity_percent": "outdoor humidity",
    "air_handler": "air handler",
    "area_m2": "floor area",
    "ventilation.method": "the ventilation method",
    "box_minimums": "box minimums",
}
