//! The library decodes an empty array as one with an empty list of dimensions, and encodes that list again. Other
//! decoders, and its own, fail on it. So the proxy removes the list from each message that it passes on.
//!
//! Tests: `test_an_encoder_is_a_di_device_with_its_values_units_and_nameplate`, which reads an empty `Alarms`, and
//! `test_a_request_that_the_library_would_misread_is_refused_and_the_session_goes_on`.

use opcua::core::{Message, RequestMessage, ResponseMessage};
use opcua::types::{
    BinaryEncodable, Context, DataChangeNotification, DataValue, DynEncodable, Error, EventNotificationList,
    ExtensionObject, HistoryData, NotificationMessage, Variant,
};

use super::decoding::decode_request;

/// Refuses a request with an empty array deeper inside, which would make the library read another request than the
/// one that the proxy has checked.
pub fn fix_request(request: &mut RequestMessage, context: &Context<'_>) -> Result<(), Error> {
    let body = fix_and_encode(request, context)?;
    let read_back = decode_request(&body, context).and_then(|mut read| fix_and_encode(&mut read, context));
    if read_back.is_ok_and(|read_back| read_back == body) {
        Ok(())
    } else {
        Err(Error::decoding("the library would read another request"))
    }
}

fn fix_and_encode(request: &mut RequestMessage, context: &Context<'_>) -> Result<Vec<u8>, Error> {
    match request {
        RequestMessage::Call(call) => {
            let methods = call.methods_to_call.iter_mut().flatten();
            methods.flat_map(|method| method.input_arguments.iter_mut().flatten()).for_each(fix);
        }
        RequestMessage::Write(write) => {
            write.nodes_to_write.iter_mut().flatten().for_each(|node| fix_value(&mut node.value));
        }
        _ => {}
    }
    let mut body = request.type_id().encode_to_vec(context);
    request.encode(&mut body, context)?;
    Ok(body)
}

pub fn fix_response(response: &mut ResponseMessage) {
    match response {
        ResponseMessage::Read(read) => read.results.iter_mut().flatten().for_each(fix_value),
        ResponseMessage::Publish(publish) => fix_notifications(&mut publish.notification_message),
        ResponseMessage::Republish(republish) => fix_notifications(&mut republish.notification_message),
        ResponseMessage::Call(call) => {
            let results = call.results.iter_mut().flatten();
            results.flat_map(|result| result.output_arguments.iter_mut().flatten()).for_each(fix);
        }
        ResponseMessage::HistoryRead(read) => {
            for result in read.results.iter_mut().flatten() {
                change(&mut result.history_data, |data: &mut HistoryData| {
                    data.data_values.iter_mut().flatten().for_each(fix_value);
                });
            }
        }
        _ => {}
    }
}

fn fix_notifications(message: &mut NotificationMessage) {
    for notification in message.notification_data.iter_mut().flatten() {
        change(notification, |changes: &mut DataChangeNotification| {
            changes.monitored_items.iter_mut().flatten().for_each(|item| fix_value(&mut item.value));
        });
        change(notification, |list: &mut EventNotificationList| {
            list.events.iter_mut().flatten().flat_map(|event| event.event_fields.iter_mut().flatten()).for_each(fix);
        });
    }
}

/// Edits the object's body, if that is a `T`.
fn change<T: DynEncodable>(object: &mut ExtensionObject, edit: impl FnOnce(&mut T)) {
    if object.inner_is::<T>()
        && let Some(mut body) = std::mem::take(object).into_inner_as::<T>()
    {
        edit(&mut body);
        object.body = Some(body);
    }
}

fn fix_value(value: &mut DataValue) {
    value.value.iter_mut().for_each(fix);
}

fn fix(variant: &mut Variant) {
    if let Variant::Array(array) = variant {
        array.dimensions.take_if(|dimensions| dimensions.is_empty());
    }
}
