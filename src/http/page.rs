//! The web page's files, which are part of the binary.

use axum::http::header;
use axum::response::IntoResponse;
use encgate_core::model::keywords::quoted;

use super::error::ApiError;
use super::extract::Name;
use super::route::Route;

macro_rules! embed {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("web/", $name)))),*] };
}

const FILES: &[(&str, &str)] = embed![
    "address.js",
    "alarms.js",
    "api.js",
    "chart.js",
    "commands.js",
    "commissioning.js",
    "connection.js",
    "dialogs.js",
    "dom.js",
    "encoder.js",
    "events.js",
    "format.js",
    "gauge.js",
    "gestures.js",
    "icon.svg",
    "live-end.js",
    "live.js",
    "machine.js",
    "main.js",
    "overview.js",
    "parameters.js",
    "plot.js",
    "readout.js",
    "registers.js",
    "search.js",
    "span-form.js",
    "sparkline.js",
    "stroke-times.js",
    "style.css",
    "system.js",
    "trails.js",
    "trend.js",
    "units.js",
    "windows.js",
    "zone.js",
];

pub fn routes() -> Vec<Route> {
    let index = async || axum::response::Html(include_str!("web/index.html"));
    vec![
        Route::get("/", index).named("getPage", "The web page").text("text/html"),
        Route::get("/web/{file}", file).named("getPageFile", "A file of the web page").text("*/*"),
    ]
}

async fn file(Name(name): Name) -> Result<impl IntoResponse, ApiError> {
    let found = FILES.iter().find(|(known, _)| *known == name);
    let &(_, text) = found.ok_or_else(|| ApiError::not_found(format!("the page has no file {}", quoted(&name))))?;
    let media_type = match name.rsplit('.').next() {
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Ok(([(header::CONTENT_TYPE, media_type)], text))
}
