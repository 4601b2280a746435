//! `[[axis]]`: resolves each against its sources, which may be other axes.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use encgate_core::channel::{
    Addresses, AxisSettings, ChannelSpec, Combine, Mapping, Skew, SourceSettings, Table, Wrap,
};
use encgate_core::model::{Dimension, Exact, Unit, keywords};

use super::axis_table::{AxisTable, SkewTable};
use super::measuring::{self, UP_TO_A_DAY};
use super::motion::MotionKeys;
use super::values::{Name, Number, Parsed, description, duration, not_negative, positive};
use super::{Context, Diagnostic, Encoder, Key, addresses, source, table_file};

const MAX_AXES: usize = 1000;
/// The longest chain of axes, each made from the one before.
const MAX_DEPTH: usize = 16;

#[derive(Debug, Clone, PartialEq)]
pub struct Axis {
    pub description: String,
    pub enabled: bool,
    pub settings: Arc<AxisSettings>,
    pub addresses: Addresses,
    /// The longest time between two values, unless the axis turns bad.
    max_pause: Duration,
}

impl Axis {
    pub fn name(&self) -> &str {
        &self.settings.name
    }

    /// What the outputs may know of this axis.
    pub fn spec(&self) -> ChannelSpec {
        let settings = &self.settings;
        let names: Vec<&str> = settings.sources.iter().map(|source| source.name.as_str()).collect();
        let address = match names.as_slice() {
            [only] => format!("from {only}"),
            _ => format!("{} of {}", settings.combine, names.join(", ")),
        };
        ChannelSpec {
            name: settings.name.clone(),
            description: self.description.clone(),
            model: "axis".into(),
            address,
            enabled: self.enabled,
            writable: false,
            unit: settings.unit,
            limits: settings.limits,
            motion: settings.motion.clone(),
            interval: settings.interval(),
            hold: settings.max_silence + self.max_pause,
            addresses: self.addresses.clone(),
            device: None,
            axis: Some(settings.clone()),
        }
    }
}

/// What an axis needs to know of a channel that it is made from.
#[derive(Clone)]
struct Channel {
    /// With a factor of 1.
    source: SourceSettings,
    enabled: bool,
    modulo: Option<f64>,
    /// An angle that jumps where its counts pass zero, and has no `modulo` to say so.
    may_jump_at_zero: bool,
    max_pause: Duration,
    /// The axes in the longest chain that ends with it.
    depth: usize,
}

impl Channel {
    fn of_encoder(encoder: &Encoder) -> Self {
        let tracking = &encoder.tracking;
        let source = SourceSettings {
            name: encoder.name.clone(),
            unit: tracking.conversion.unit,
            factor: 1.0,
            interval: encoder.interval.max(encoder.pause),
            reports_every_move: tracking.reports_every_move,
        };
        let modulo = tracking.conversion.modulo.map(Exact::to_f64);
        let may_jump_at_zero = source.unit.dimension() == Dimension::Angle
            && modulo.is_none()
            && matches!(tracking.conversion.wrap, None | Some(Wrap::None));
        Self { source, enabled: encoder.enabled, modulo, may_jump_at_zero, max_pause: tracking.offline_after, depth: 0 }
    }

    fn of_axis(axis: &Axis, depth: usize) -> Self {
        let settings = &axis.settings;
        let source = SourceSettings {
            name: settings.name.clone(),
            unit: settings.unit,
            factor: 1.0,
            interval: settings.interval(),
            reports_every_move: settings.poll_interval().is_none(),
        };
        Self {
            source,
            enabled: axis.enabled,
            modulo: settings.modulo(),
            may_jump_at_zero: false,
            max_pause: axis.max_pause,
            depth,
        }
    }
}

struct Resolver<'a, 'b> {
    tables: &'a [AxisTable],
    names: Vec<&'a str>,
    /// By the name in lower case: the encoders, and the axes that are resolved.
    channels: HashMap<String, Channel>,
    axes: Vec<Option<Arc<Axis>>>,
    /// The indexes of the axes that wait, each for the next.
    waiting: Vec<usize>,
    context: &'a mut Context<'b>,
}

pub(super) fn resolve(
    tables: &[AxisTable],
    encoders: &[Arc<Encoder>],
    context: &mut Context<'_>,
) -> Result<Vec<Arc<Axis>>, Diagnostic> {
    if tables.len() > MAX_AXES {
        let count = tables.len();
        return Err(Key::entry("axis", MAX_AXES).diagnostic(format!("there are {count}, and the limit is {MAX_AXES}")));
    }
    let channels: HashMap<String, Channel> =
        encoders.iter().map(|encoder| (encoder.name.to_lowercase(), Channel::of_encoder(encoder))).collect();
    let mut names = Vec::new();
    let mut taken = HashSet::new();
    for (index, table) in tables.iter().enumerate() {
        let entry = Key::entry("axis", index);
        let Parsed(Name(name)) = entry.required("name", table.name.as_ref(), "\"gate1\"")?;
        if channels.contains_key(&name.to_lowercase()) || !taken.insert(name.to_lowercase()) {
            return Err(entry
                .key("name")
                .diagnostic(format!("there is already an encoder or axis {name:?}: rename one")));
        }
        names.push(name.as_str());
    }
    let mut resolver =
        Resolver { tables, names, channels, axes: vec![None; tables.len()], waiting: Vec::new(), context };
    for index in 0..tables.len() {
        resolver.resolve(index)?;
    }
    Ok(resolver.axes.into_iter().flatten().collect())
}

impl Resolver<'_, '_> {
    fn resolve(&mut self, index: usize) -> Result<(), Diagnostic> {
        if self.axes[index].is_some() {
            return Ok(());
        }
        let table = &self.tables[index];
        let entry = Key::entry("axis", index);
        let from = entry.required("from", table.from.as_ref(), "[\"left\", \"right\"]")?;
        let key = entry.key("from");
        if !(1..=AxisSettings::MAX_SOURCES).contains(&from.len()) {
            return Err(key.diagnostic(format!("needs 1 to {} names, not {}", AxisSettings::MAX_SOURCES, from.len())));
        }
        self.waiting.push(index);
        let mut sources: Vec<Channel> = Vec::new();
        for Parsed(Name(name)) in from {
            let channel = self.channel(&key, name)?;
            if sources.iter().any(|other| other.source.name == channel.source.name) {
                return Err(key.diagnostic(format!("has {name} twice: remove one")));
            }
            sources.push(channel);
        }
        self.waiting.pop();
        let depth = 1 + sources.iter().map(|source| source.depth).max().unwrap_or(0);
        if depth > MAX_DEPTH {
            return Err(too_deep(&key));
        }
        let axis = table.resolve(&entry, self.names[index], &sources, self.context)?;
        self.channels.insert(axis.name().to_lowercase(), Channel::of_axis(&axis, depth));
        self.axes[index] = Some(axis.into());
        Ok(())
    }

    /// The channel of this name. An axis is resolved first.
    fn channel(&mut self, key: &Key, name: &str) -> Result<Channel, Diagnostic> {
        let lower = name.to_lowercase();
        if !self.channels.contains_key(&lower)
            && let Some(index) = self.names.iter().position(|axis| axis.to_lowercase() == lower)
        {
            if let Some(start) = self.waiting.iter().position(|&waiting| waiting == index) {
                let cycle: Vec<&str> = self.waiting[start..].iter().chain([&index]).map(|&i| self.names[i]).collect();
                return Err(key.diagnostic(format!("an axis cannot be made from itself: {}", cycle.join(" is from "))));
            }
            if self.waiting.len() >= MAX_DEPTH {
                return Err(too_deep(key));
            }
            self.resolve(index)?;
        }
        self.channels.get(&lower).cloned().ok_or_else(|| {
            let mut known: Vec<&str> = self.channels.values().map(|channel| channel.source.name.as_str()).collect();
            known.extend(&self.names);
            known.retain(|known| self.waiting.iter().all(|&waiting| self.names[waiting] != *known));
            known.sort_unstable();
            known.dedup();
            key.diagnostic(keywords::unknown("encoder or axis", name, &known))
        })
    }
}

fn too_deep(key: &Key) -> Diagnostic {
    key.diagnostic(format!("makes a chain of more than {MAX_DEPTH} axes, each from the one before"))
}

impl AxisTable {
    /// There is at least one source.
    fn resolve(
        &self,
        entry: &Key,
        name: &str,
        from: &[Channel],
        context: &mut Context<'_>,
    ) -> Result<Axis, Diagnostic> {
        let enabled = self.enabled.unwrap_or(true);
        let sources = in_unit_of_first(&entry.key("from"), from)?;
        let source_unit = from[0].source.unit;
        if let Some(parked) = from.iter().find(|channel| enabled && !channel.enabled) {
            context.warn(entry.key("from"), format!("{} is parked, so this axis is offline", parked.source.name));
        }
        if let Some(angle) = from.iter().find(|channel| from.len() > 1 && channel.may_jump_at_zero) {
            let risk = "jumps where it passes zero, and this axis would then be far off";
            let remedy = "give the sources a modulo, or wrap = \"signed\"";
            context.warn(entry.key("from"), format!("{} {risk}: {remedy}", angle.source.name));
        }
        let combine = self.combine.unwrap_or(Combine::Mean);
        if combine == Combine::Difference && from.len() != 2 {
            return Err(entry.key("combine").diagnostic(format!("a difference needs 2 sources, not {}", from.len())));
        }
        let (mapping, unit) = self.mapping(entry, source_unit, context)?;
        let limits = self.limits.unwrap_or_default();
        let motion = MotionKeys {
            standstill: self.standstill,
            zones: self.zones.as_ref(),
            creep: self.creep,
            cycle: self.cycle,
            service: self.service,
        };
        let settings = AxisSettings {
            name: name.into(),
            source_modulo: common_modulo(&entry.key("from"), from, &sources)?,
            sources,
            source_unit,
            combine,
            mapping,
            unit,
            skew: self.skew.map(|skew| skew.resolve(&entry.key("skew"), from.len())).transpose()?,
            deadband: not_negative(entry.key("deadband"), self.deadband)?,
            max_silence: measuring::max_silence(entry, self.max_silence)?,
            limits: measuring::limits(&entry.key("limits"), limits)?,
            limit_delays: measuring::limit_delays(&entry.key("limits"), limits)?,
            motion: motion.resolve(entry)?,
        };
        let description = description(entry, self.description.as_deref())?;
        // A reading of the slowest source waits for the others to get past it.
        let max_pause = settings.interval() + from.iter().map(|channel| channel.max_pause).max().unwrap_or_default();
        if self.register_scale.is_some() {
            addresses::require_register(entry, self.register)?;
        }
        let addresses = addresses::resolve(entry, self.register, self.register_scale, self.topic.as_deref(), context)?;
        Ok(Axis { description, enabled, settings: settings.into(), addresses, max_pause })
    }

    fn mapping(&self, entry: &Key, source_unit: Unit, context: &Context<'_>) -> Result<(Mapping, Unit), Diagnostic> {
        let table_unit = || entry.required("unit", self.unit, "\"cm\", the unit of the table's second column");
        let table = match (&self.table, &self.table_file) {
            (Some(_), Some(_)) => return Err(entry.key("table").diagnostic("table_file is given too: remove one")),
            (Some(rows), None) => inline_table(&entry.key("table"), rows)?,
            (None, Some(file)) => {
                let key = entry.key("table_file");
                let path = context.path(file);
                let text = source::read_text(&path).map_err(|error| key.diagnostic(error))?;
                table_file::parse(&text, [source_unit, table_unit()?])
                    .map_err(|error| key.diagnostic(error.in_file(&path)))?
            }
            (None, None) => {
                let unit = self.unit.unwrap_or(source_unit);
                let factor = source_unit.factor_to(unit).ok_or_else(|| {
                    entry.key("unit").diagnostic(format!("{source_unit} does not convert to {unit}: add a table"))
                })?;
                return Ok((Mapping::Factor(factor), unit));
            }
        };
        Ok((Mapping::Table(table), table_unit()?))
    }
}

impl SkewTable {
    fn resolve(self, key: &Key, source_count: usize) -> Result<Skew, Diagnostic> {
        if source_count < 2 {
            return Err(key.diagnostic("needs at least 2 sources to compare: remove skew"));
        }
        let max = key.required("max", positive(key.key("max"), self.max)?, "15, in the unit of the first source")?;
        Ok(Skew { max, time: duration(key.key("for"), self.time, Duration::ZERO, UP_TO_A_DAY)? })
    }
}

fn inline_table(key: &Key, rows: &[Vec<Number>]) -> Result<Table, Diagnostic> {
    let point = |(index, row): (usize, &Vec<Number>)| match row.as_slice() {
        [Parsed(input), Parsed(output)] => Ok([input.to_f64(), output.to_f64()]),
        _ => Err(key.index(index).diagnostic(format!("a point is 2 numbers, as in [600, 31.5], not {}", row.len()))),
    };
    let points = rows.iter().enumerate().map(point).collect::<Result<_, _>>()?;
    Table::new(points).map_err(|error| error.index().map_or(key.clone(), |index| key.index(index)).diagnostic(error))
}

fn in_unit_of_first(key: &Key, from: &[Channel]) -> Result<Vec<SourceSettings>, Diagnostic> {
    let first = &from[0].source;
    let convert = |Channel { source, .. }: &Channel| match source.unit.factor_to(first.unit) {
        Some(factor) => Ok(SourceSettings { factor, ..source.clone() }),
        None => Err(key.diagnostic(format!(
            "{} is in {}, which does not convert to the {} of {}",
            source.name, source.unit, first.unit, first.name
        ))),
    };
    from.iter().map(convert).collect()
}

/// Sources that wrap round at different places lie on no one circle.
fn common_modulo(key: &Key, from: &[Channel], sources: &[SourceSettings]) -> Result<Option<f64>, Diagnostic> {
    let first = from[0].modulo;
    for (channel, source) in from.iter().zip(sources) {
        let is_same = match (first, channel.modulo) {
            (Some(first), Some(modulo)) => (modulo * source.factor / first - 1.0).abs() < 1e-6,
            (first, modulo) => first == modulo,
        };
        if !is_same {
            let names = format!("{} and {}", sources[0].name, source.name);
            return Err(key.diagnostic(format!("{names} differ in their modulo: give both the same, or none")));
        }
    }
    Ok(first)
}
