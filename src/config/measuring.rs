//! The keys of an encoder that turn its counts into samples. An axis has some of them too.

use std::ops::RangeInclusive;
use std::time::Duration;

use encgate_core::channel::{Conversion, Delays, Limits, Tracking, Wrap};
use encgate_core::devices::{Geometry, Model};
use encgate_core::model::{Dimension, Exact, Unit};

use super::encoder_table::{EncoderTable, LimitsTable};
use super::motion::MotionKeys;
use super::values::{Number, Parsed, TimeSpan, duration, not_negative, number, positive};
use super::{Context, Diagnostic, Key};

pub(super) const UP_TO_A_DAY: RangeInclusive<Duration> = Duration::ZERO..=Duration::from_secs(86_400);

/// The fields of [`Tracking`] that follow from how the encoder is connected.
pub(super) struct Timing {
    pub jitter: Duration,
    pub offline_after: Duration,
    pub deadline: Duration,
    pub reports_every_move: bool,
}

pub(super) fn resolve(
    entry: &Key,
    table: &EncoderTable,
    model: &Model,
    Timing { jitter, offline_after, deadline, reports_every_move }: Timing,
    context: &mut Context<'_>,
) -> Result<Tracking, Diagnostic> {
    let conversion = conversion(entry, table, model)?;
    let limits = limits(&entry.key("limits"), table.limits.unwrap_or_default())?;
    let max_speed = speed(entry.key("max_speed"), table.max_speed)?;
    if max_speed.zip(limits.speed).is_some_and(|(max_speed, limit)| max_speed < limit) {
        context
            .warn(entry.key("max_speed"), "is below limits.speed: it should be the fastest that the machine can move");
    }
    if conversion.wrap == Some(Wrap::Continuous) && limits.speed.or(max_speed).is_none() {
        context.warn(
            entry.key("wrap"),
            "without limits.speed, every restart or lost connection raises reference_lost (max_speed will do too)",
        );
    }
    let max_silence = max_silence(entry, table.max_silence)?;
    let motion = MotionKeys {
        standstill: table.standstill,
        zones: table.zones.as_ref(),
        creep: table.creep,
        cycle: table.cycle,
        service: table.service,
    };
    let deadband = not_negative(entry.key("deadband"), table.deadband)?;
    Ok(Tracking {
        conversion,
        deadband,
        max_silence,
        limits,
        limit_delays: limit_delays(&entry.key("limits"), table.limits.unwrap_or_default())?,
        motion: motion.resolve(entry)?,
        max_speed,
        jitter,
        offline_after,
        deadline,
        reports_every_move,
    })
}

fn conversion(entry: &Key, table: &EncoderTable, model: &Model) -> Result<Conversion, Diagnostic> {
    let (own_unit, stroke_revs) = match model.geometry() {
        Geometry::Rotary => (Unit::Degree, None),
        Geometry::Linear { unit, stroke_revs, .. } => (unit, stroke_revs),
    };
    let unit = table.unit.unwrap_or(own_unit);
    let at_unit = |problem: String| entry.key("unit").diagnostic(problem);
    let travel_per_rev = match (model.geometry(), unit.dimension(), table.travel_per_rev) {
        (_, Dimension::Ratio, _) => {
            return Err(at_unit(format!("{unit} needs a table: add an [[axis]] that is made from this encoder")));
        }
        (Geometry::Linear { .. }, Dimension::Angle, _) => {
            return Err(at_unit(format!(
                "{} measures a length, and {unit} is an angle: use um, mm, cm, m, in or ft",
                model.name()
            )));
        }
        (_, Dimension::Counts, given) => {
            entry.forbid(&[("travel_per_rev", given.is_some())], "unit = \"counts\" converts nothing")?;
            None
        }
        (_, _, Some(Parsed(travel))) if travel.is_zero() => {
            return Err(entry.key("travel_per_rev").diagnostic("must not be 0"));
        }
        (geometry, _, Some(Parsed(travel))) => {
            if geometry == Geometry::Rotary {
                entry.required(
                    "wrap",
                    table.wrap,
                    "\"none\", \"signed\" or \"continuous\", to say what a rollover means",
                )?;
            }
            Some(travel)
        }
        (Geometry::Rotary, Dimension::Angle, None) => unit.full_turn(),
        (Geometry::Rotary, Dimension::Length, None) if model.may_be_linear() => None,
        (Geometry::Rotary, Dimension::Length, None) => {
            return Err(at_unit(format!(
                "{} is rotary: add travel_per_rev, the {unit} that one turn moves",
                model.name()
            )));
        }
        (Geometry::Linear { travel_per_rev, unit: from, .. }, Dimension::Length, None) => Some(
            unit.length_from(travel_per_rev, from)
                .ok_or_else(|| at_unit("the travel has too many digits for this unit".into()))?,
        ),
    };
    let modulo = table.modulo.map(|Parsed(modulo)| modulo);
    if modulo.is_some_and(|modulo| modulo <= Exact::default()) {
        return Err(entry.key("modulo").diagnostic("must be above 0, as 360 for a turntable"));
    }
    let offset = table.position_offset.map(|Parsed(offset)| offset).unwrap_or_default();
    Ok(Conversion { unit, travel_per_rev, offset, modulo, wrap: table.wrap, stroke_revs })
}

pub(super) fn max_silence(entry: &Key, given: Option<Parsed<TimeSpan>>) -> Result<Duration, Diagnostic> {
    duration(entry.key("max_silence"), given, Duration::from_secs(10), UP_TO_A_DAY)
}

pub(super) fn limit_delays(key: &Key, table: LimitsTable) -> Result<Delays, Diagnostic> {
    Ok(Delays {
        raise: duration(key.key("for"), table.raise_after, Duration::ZERO, UP_TO_A_DAY)?,
        clear: duration(key.key("clear_after"), table.clear_after, Duration::ZERO, UP_TO_A_DAY)?,
    })
}

pub(super) fn limits(key: &Key, table: LimitsTable) -> Result<Limits, Diagnostic> {
    let [low, high] = [table.low, table.high].map(number);
    let hysteresis = not_negative(key.key("hysteresis"), table.hysteresis)?;
    let speed = speed(key.key("speed"), table.speed)?;
    match low.zip(high) {
        Some((low, high)) if low >= high => {
            Err(key.key("high").diagnostic(format!("must be above low, which is {low}")))
        }
        Some((low, high)) if hysteresis >= high - low => {
            Err(key.key("hysteresis").diagnostic("must be less than high - low"))
        }
        _ => Ok(Limits { low, high, speed, hysteresis }),
    }
}

fn speed(key: Key, given: Option<Number>) -> Result<Option<f64>, Diagnostic> {
    positive(key.clone(), given).map_err(|_| key.diagnostic("must be above 0: it holds for both directions"))
}
