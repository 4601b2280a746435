//! The requests and restarts that change what a node's counts mean.

use crate::devicenet::wire::{Request, service};
use crate::devices::cip::objects::{IDENTITY_CLASS, POSITION_SENSOR};
use crate::devices::cip::{self, CipModel};
use crate::devices::cip_encoder;
use crate::model::{ParameterValue, Parameters};

/// Something sniffed that changes what the node's counts mean, unless the node refuses it.
#[derive(Clone)]
pub enum Change {
    Set(&'static cip::Attribute, Option<ParameterValue>),
    /// Of an attribute of the Position Sensor Object that the model does not list, and that may do anything.
    SetUnknown(u8),
    /// To factory values. The Identity Object's also replaces the saved ones.
    Reset {
        is_lasting: bool,
    },
    /// The Identity Object's Reset of type 0, which is like a power cycle.
    Restart,
    Restore,
    Save,
    /// A device has claimed the address, as one does when it is powered.
    Boot {
        serial: u32,
    },
}

impl Change {
    /// A request whose last fragment is missing gives no value.
    pub fn from_request(request: &Request, model: &dyn CipModel, is_whole: bool) -> Option<Self> {
        Some(match (request.class, request.service, request.attribute()) {
            (POSITION_SENSOR, service::SET, Some((path, value))) => match cip::attribute_at(model, path) {
                Some(attribute) => Self::Set(attribute, attribute.decode(value).filter(|_| is_whole)),
                None => Self::SetUnknown(path.attribute),
            },
            (POSITION_SENSOR, service::RESET, _) => Self::Reset { is_lasting: false },
            (POSITION_SENSOR, service::RESTORE, _) => Self::Restore,
            (POSITION_SENSOR, service::SAVE, _) => Self::Save,
            (IDENTITY_CLASS, service::RESET, _) if request.data.iter().all(|byte| *byte == 0) => Self::Restart,
            (IDENTITY_CLASS, service::RESET, _) => Self::Reset { is_lasting: true },
            _ => return None,
        })
    }

    /// The service that answers it.
    pub fn service(&self) -> Option<u8> {
        match self {
            Self::Set(..) | Self::SetUnknown(_) => Some(service::SET),
            Self::Reset { .. } | Self::Restart => Some(service::RESET),
            Self::Restore => Some(service::RESTORE),
            Self::Save => Some(service::SAVE),
            Self::Boot { .. } => None,
        }
    }
}

/// Whether a Set of `attribute` may change what the counts of a node with these `parameters` mean.
pub fn moves_zero(attribute: &cip::Attribute, parameters: &Parameters) -> bool {
    match attribute.name() {
        // Leuze's lasers change between millimetres and inches with their velocity format.
        "velocity_format" => !cip_encoder::is_in_counts(parameters),
        name => !matches!(name, "cos_delta" | "poll_velocity" | "cos_velocity" | "auto_save"),
    }
}
