//! The routes that change something.

use std::sync::Arc;
use std::time::Instant;

use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use encgate_core::model::{Caller, Command, Failure, Preview, Reply, Via};

use super::app::{App, NO_ENCODER};
use super::auth::{Identity, Permission};
use super::error::ApiError;
use super::extract::{Name, read_body};
use super::route::Route;
use crate::commands::Reloaded;

pub fn routes() -> Vec<Route> {
    vec![
        Route::post("/api/v1/encoders/{name}/commands", command)
            .named("sendCommand", "Change an encoder or its reference, or acknowledge its alarms")
            .needs(Permission::AuditedOperator)
            .body::<Command>()
            .json::<Reply>()
            .fails_with::<Reply>()
            .fails(400, "The body is not a command")
            .fails(401, "No login, or a wrong one")
            .fails(403, "The login is not an operator's")
            .fails(404, NO_ENCODER)
            .fails(409, "Refused; nothing was written to the device")
            .fails(413, "The body is too long")
            .fails(502, "The device did not do all of it")
            .fails(504, "The device may or may not have done it"),
        Route::post("/api/v1/encoders/{name}/commands/preview", preview)
            .named("previewCommand", "What a command would do, and its warnings; nothing is written")
            .body::<Command>()
            .json::<Preview>()
            .fails(404, NO_ENCODER),
        Route::post("/api/v1/reload", reload)
            .named("reload", "Read the configuration again")
            .json::<Reloaded>()
            .fails(422, "The file has a mistake, and the old configuration stays"),
    ]
}

async fn command(
    State(app): State<Arc<App>>,
    Extension(identity): Extension<Identity>,
    Name(name): Name,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let user_agent = headers.get(header::USER_AGENT).map(|value| value.as_bytes()).unwrap_or_default();
    let is_cli = identity.has_admin_token(&headers) && user_agent.starts_with(b"encgate-cli");
    let caller = Caller { who: identity.principal(), via: if is_cli { Via::Cli } else { Via::Http } };
    let commands = &app.backend.commands;

    let body = read_body(body).await;
    let parsed = body
        .as_ref()
        .ok()
        .and_then(|body| serde_json::from_str::<Command>(&crate::text::read_to_string(&body[..]).ok()?).ok());
    let id = parsed.as_ref().and_then(|command| command.id.clone());
    let permitted = identity.check(Permission::Operator);
    if let Some(Err(error)) = permitted.is_err().then(|| app.refusal_limit.take(Instant::now())) {
        return error.answer_with(&Reply::failure(id, Failure::Refused, &error.error));
    }
    let body = match permitted.and(body) {
        Ok(body) => body,
        Err(error) => return error.answer_with(&commands.refuse(&name, id, &caller, &error.error)),
    };
    let reply = commands.execute_json(&name, &body, caller).await;
    let status = match reply.code {
        None => StatusCode::OK,
        Some(Failure::Refused) if app.backend.hub.channel(&name).is_none() => StatusCode::NOT_FOUND,
        Some(Failure::Refused) if parsed.is_none() => StatusCode::BAD_REQUEST,
        Some(Failure::Refused) => StatusCode::CONFLICT,
        Some(Failure::Failed) => StatusCode::BAD_GATEWAY,
        Some(Failure::OutcomeUnknown) => StatusCode::GATEWAY_TIMEOUT,
    };
    (status, Json(reply)).into_response()
}

async fn preview(State(app): State<Arc<App>>, Name(name): Name, body: Body) -> Result<Json<Preview>, ApiError> {
    app.channel(&name)?;
    let body = read_body(body).await?;
    Ok(Json(app.backend.commands.preview(&name, &body).await))
}

async fn reload(State(app): State<Arc<App>>) -> Result<Json<Reloaded>, ApiError> {
    let outcome = app.backend.reloader.reload().await;
    outcome.map(Json).map_err(|error| ApiError::new(StatusCode::UNPROCESSABLE_ENTITY, error))
}
