//! What the master and the listener need to know of an encoder model.

use super::attribute::{Attribute, Path, Purpose};
use super::error::CipError;
use super::layout::Layout;
use super::objects::CONNECTION;
use crate::model::{Alarm, Parameter, Parameters, Scale};

/// A model on DeviceNet. Its `Parameters` hold what the device gave: an attribute that it lacks is left out.
pub trait CipModel: Send + Sync {
    fn attributes(&self) -> &'static [&'static [Attribute]];

    /// What `layout` needs to know of a connection, beyond the model's settings.
    fn layout_attributes(&self, _connection: u16) -> &'static [Attribute] {
        &[]
    }

    /// The named bits of attribute 23-01-2C.
    fn alarm_names(&self) -> &'static [(u8, Alarm)];

    /// The scale in force.
    fn scale(&self, parameters: &Parameters) -> Result<Scale, CipError>;

    /// The meaning of the I/O data of a connection, or why it is not known for sure.
    fn layout(&self, parameters: &Parameters, connection: u16) -> Result<Layout, CipError>;

    /// The scale and the layout for a listener, which knows only what it was told or has sniffed.
    fn sniffed(&self, parameters: &Parameters) -> Result<(Scale, Layout), CipError>;

    /// The parameters after a Reset, as far as they are known.
    fn factory_parameters(&self) -> Parameters;
}

pub(super) fn attributes(model: &dyn CipModel) -> impl Iterator<Item = &'static Attribute> + use<> {
    model.attributes().iter().copied().flatten()
}

pub fn attribute_at(model: &dyn CipModel, path: Path) -> Option<&'static Attribute> {
    attributes(model).find(|attribute| attribute.path == path)
}

/// In the manual's order.
pub fn parameter_table(model: &dyn CipModel) -> Vec<Parameter> {
    let mut all: Vec<_> = attributes(model).collect();
    all.sort_by_key(|attribute| (attribute.path.class, attribute.path.instance, attribute.path.attribute));
    all.into_iter().map(|attribute| attribute.parameter).collect()
}

/// What to read of a device whose I/O is on `connection`.
pub fn reading_list(model: &dyn CipModel, connection: Option<u16>, with_details: bool) -> Vec<&'static Attribute> {
    let needed = connection.map_or(&[][..], |connection| model.layout_attributes(connection));
    let is_wanted = |attribute: &&Attribute| {
        let Path { class, instance, .. } = attribute.path;
        let exists = class != CONNECTION || instance == 1 || Some(instance) == connection;
        let is_listed = needed.iter().any(|needed| needed.path == attribute.path);
        exists && !is_listed && (with_details || attribute.purpose != Purpose::Detail)
    };
    attributes(model).filter(is_wanted).chain(needed).collect()
}
