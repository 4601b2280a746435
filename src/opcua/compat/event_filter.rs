//! Fixes each event filter as it is decoded, before the library sees it.
//!
//! - The library drops a selected field that it does not find in the named type, inherited ones too, which shifts
//!   all later fields. Under `BaseEventType` it takes any.
//! - It compares only numbers, so `EventType in (...)` or `Code = "offline"` would never hold. Both sides of such a
//!   comparison become a number: the digest of the text or node id.
//! - It follows every path through a where clause, and 60 elements that share their operands have 2^60 of them.
//!
//! Tests: `test_alarms_are_events_on_the_encoder_and_on_the_server_and_none_is_lost` in `test_opcua.py`, and
//! `test_an_event_filter_with_countless_paths_is_refused` in `test_opcua_damaged.py`.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Read;

use opcua::types::{
    BinaryDecodable, ContentFilterElement, Context, DynEncodable, ElementOperand, EncodingResult, EventFilter,
    ExtensionObject, FilterOperator, LiteralOperand, NodeId, ObjectId, ObjectTypeId, SimpleAttributeOperand,
    TypeLoader, TypeLoaderPriority, Variant,
};

use crate::opcua::limits::MAX_FILTER_STEPS;

/// A field's path that ends in this name selects the digest of that field.
pub const DIGEST: &str = "#digest";

pub struct EventFilterFix;

impl TypeLoader for EventFilterFix {
    fn load_from_binary(
        &self,
        id: &NodeId,
        stream: &mut dyn Read,
        context: &Context<'_>,
        _length: Option<usize>,
    ) -> Option<EncodingResult<Box<dyn DynEncodable>>> {
        let fixed = |filter| Box::new(fix(filter)) as Box<dyn DynEncodable>;
        (*id == ObjectId::EventFilter_Encoding_DefaultBinary).then(|| EventFilter::decode(stream, context).map(fixed))
    }

    fn priority(&self) -> TypeLoaderPriority {
        TypeLoaderPriority::Core
    }
}

pub fn digest(value: &Variant) -> Option<u64> {
    let mut hasher = DefaultHasher::new();
    match value {
        Variant::String(text) => text.as_ref().hash(&mut hasher),
        Variant::LocalizedText(text) => text.text.as_ref().hash(&mut hasher),
        Variant::NodeId(id) => id.hash(&mut hasher),
        Variant::ExpandedNodeId(id) => id.node_id.hash(&mut hasher),
        _ => return None,
    }
    Some(hasher.finish())
}

fn fix(mut filter: EventFilter) -> EventFilter {
    filter.select_clauses.iter_mut().flatten().for_each(|field| *field = of_any_type(field, None));
    filter.where_clause.elements.iter_mut().flatten().for_each(fix_element);
    if filter.where_clause.elements.as_deref().is_some_and(has_too_many_steps) {
        // The library refuses an element without operands, and only that item.
        filter.where_clause.elements = Some(vec![ContentFilterElement::default()]);
    }
    filter
}

/// A step is the evaluation of one operand.
fn has_too_many_steps(elements: &[ContentFilterElement]) -> bool {
    let mut steps = 0;
    let mut pending = vec![0];
    while let Some(index) = pending.pop() {
        let operands = elements.get(index).and_then(|element| element.filter_operands.as_deref()).unwrap_or_default();
        steps += operands.len();
        if steps > MAX_FILTER_STEPS {
            return true;
        }
        let references = operands.iter().filter_map(ExtensionObject::inner_as::<ElementOperand>);
        pending.extend(references.map(|reference| reference.index as usize));
    }
    false
}

fn fix_element(element: &mut ContentFilterElement) {
    let literal_digest = |operand: &ExtensionObject| digest(&operand.inner_as::<LiteralOperand>()?.value);
    let by_digest = matches!(element.filter_operator, FilterOperator::Equals | FilterOperator::InList)
        && element.filter_operands.iter().flatten().any(|operand| literal_digest(operand).is_some());
    for operand in element.filter_operands.iter_mut().flatten() {
        if let Some(field) = operand.inner_as::<SimpleAttributeOperand>() {
            *operand = ExtensionObject::from_message(of_any_type(field, by_digest.then_some(DIGEST)));
        } else if let Some(digest) = literal_digest(operand).filter(|_| by_digest) {
            *operand = ExtensionObject::from_message(LiteralOperand { value: digest.into() });
        }
    }
}

fn of_any_type(field: &SimpleAttributeOperand, suffix: Option<&str>) -> SimpleAttributeOperand {
    let path = field.browse_path.iter().flatten().cloned().chain(suffix.map(Into::into)).collect();
    SimpleAttributeOperand {
        type_definition_id: ObjectTypeId::BaseEventType.into(),
        browse_path: Some(path),
        ..field.clone()
    }
}
