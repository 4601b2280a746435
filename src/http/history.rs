//! The routes that read the history, and the one that sends it again.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use chrono::FixedOffset;
use encgate_core::model::{Event, EventKind, SampleJson, Severity, Timestamp};
use futures_util::{StreamExt, stream};
use schemars::JsonSchema;
use serde::Deserialize;
use unicode_normalization::UnicodeNormalization;

use super::app::{App, NO_ENCODER};
use super::error::ApiError;
use super::extract::{Name, Query, read_body};
use super::route::Route;
use super::server::Peer;
use super::socket::Socket;
use crate::clock::wall_time;
use crate::delivery::Resent;
use crate::history::{
    self, ChartChannel, ChartStyle, Encoding, EventFilter, Export, OffsetChanges, QueryError, QueryResult, QueryText,
    Reader, Stream, Summary, Theme, Zone,
};

/// The largest that a chart's `low` and `high` may be.
const MAX_POSITION: f64 = 1e18;
/// The header that names the spans which are lost with a file of the archive.
const MISSING: &str = "encgate-missing";
const MAX_MISSING_SPANS: usize = 20;

pub fn routes() -> Vec<Route> {
    let fallible = |route: Route| {
        route.fails(400, "A parameter is wrong, or past its limit").fails(503, "The history is busy, or cannot be read")
    };
    let reading = |route: Route| fallible(route).ending_with_client();
    let rows = |route: Route| reading(route.query::<HistoryQuery>().json::<HistoryRows>().text("text/csv"));
    vec![
        rows(Route::get("/api/v1/history", of_all))
            .named("getHistory", "Stored samples or summaries of several encoders, or all")
            .fails(404, NO_ENCODER),
        reading(Route::get("/api/v1/history/encoders", stored_encoders))
            .named("listStoredEncoders", "The names that the history knows, those of removed encoders too")
            .json::<Vec<String>>(),
        rows(Route::get("/api/v1/encoders/{name}/history", of_one))
            .named("getEncoderHistory", "Stored samples or summaries of one encoder")
            .fails(404, NO_ENCODER),
        reading(Route::get("/api/v1/encoders/{name}/chart.svg", chart_of_one))
            .named("getChart", "One encoder's history as a chart, with gaps and alarms marked")
            .query::<ChartQuery>()
            .text("image/svg+xml")
            .fails(404, NO_ENCODER),
        reading(Route::get("/api/v1/chart.svg", chart_of_several))
            .named("getTrend", "Up to eight encoders on one time axis, with a scale for each unit")
            .query::<ChartQuery>()
            .text("image/svg+xml")
            .fails(404, NO_ENCODER),
        reading(Route::get("/api/v1/events", events))
            .named("listEvents", "Stored events")
            .query::<EventsQuery>()
            .json::<Vec<Event>>()
            .text("text/csv")
            .fails(404, NO_ENCODER),
        fallible(Route::post("/api/v1/resend", resend))
            .named("resend", "Send a stored span to the brokers again")
            .body::<Resend>()
            .json::<Resent>(),
    ]
}

impl From<QueryError> for ApiError {
    fn from(error: QueryError) -> Self {
        match error {
            QueryError::Refused(_) => Self::bad_request(error),
            QueryError::UnknownEncoder(_) => Self::not_found(error),
            QueryError::Damaged(_) | QueryError::Unavailable(_) | QueryError::Busy => {
                Self::new(StatusCode::SERVICE_UNAVAILABLE, error)
            }
        }
    }
}

/// Samples, or with `every`, summaries.
#[derive(JsonSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "it only describes a result that is streamed")]
enum HistoryRows {
    Samples(Vec<SampleJson>),
    Summaries(Vec<Summary>),
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct HistoryQuery {
    /// Names, joined by commas. By default all. Not with a name in the path.
    encoder: Option<String>,
    /// Included. RFC 3339, a local date and time, `now`, or an age such as `15m`. By default an hour before `to`.
    from: Option<String>,
    /// Not included. By default now.
    to: Option<String>,
    /// The middle of the range, in place of `from` and `to`.
    around: Option<String>,
    /// The length of the range with `around`. By default `10s`.
    span: Option<String>,
    /// Gives summaries of this length, such as `1m`, or of each local `day`, `week` or `month`, instead of samples.
    every: Option<String>,
    /// A time at which one summary begins. By default the Unix epoch.
    origin: Option<String>,
    /// Gives the sample that held at this time, if one did.
    at: Option<String>,
    format: Option<Encoding>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct EventsQuery {
    /// Included. By default an hour before `to`.
    from: Option<String>,
    /// Not included. By default now.
    to: Option<String>,
    /// The middle of the range, in place of `from` and `to`.
    around: Option<String>,
    /// The length of the range with `around`. By default `10s`.
    span: Option<String>,
    encoder: Option<String>,
    kind: Option<EventKind>,
    /// This or worse.
    severity: Option<Severity>,
    /// Gives only the newest so many, up to 10,000.
    limit: Option<usize>,
    format: Option<Encoding>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ChartQuery {
    /// Names, joined by commas. Not with a name in the path.
    encoder: Option<String>,
    /// By default an hour before `to`.
    from: Option<String>,
    /// By default now.
    to: Option<String>,
    /// The middle of the range, in place of `from` and `to`.
    around: Option<String>,
    /// The length of the range with `around`. By default `10s`.
    span: Option<String>,
    /// In pixels, from 200 to 8000.
    width: Option<u32>,
    /// In pixels, from 100 to 8000.
    height: Option<u32>,
    theme: Option<Theme>,
    /// Minutes east of UTC, for the labels of the time axis.
    utc_offset: Option<i16>,
    /// Where that offset changes within the range, as it does with summer time: `UNIX_SECONDS:MINUTES`, joined by commas.
    utc_offset_changes: Option<String>,
    /// A position that the value axis must reach down to.
    low: Option<f64>,
    /// A position that the value axis must reach up to.
    high: Option<f64>,
    /// Adds a title, a legend and a background.
    title: Option<bool>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Resend {
    /// Included. RFC 3339, a local date and time, or an age such as `15m`.
    from: String,
    /// Not included. By default now.
    to: Option<String>,
    /// `mqtt`, `sparkplug` or `postgres`. By default all.
    output: Option<String>,
}

fn range<'a>(from: &'a Option<String>, to: &'a Option<String>) -> QueryText<'a> {
    QueryText { from: from.as_deref(), to: to.as_deref(), ..Default::default() }
}

/// The names in a parameter `encoder`.
fn names(list: Option<&str>) -> Result<Vec<String>, ApiError> {
    let Some(list) = list else { return Ok(Vec::new()) };
    let names: Vec<String> =
        list.split(',').map(str::trim).filter(|name| !name.is_empty()).map(|name| name.nfc().collect()).collect();
    if names.is_empty() {
        Err(ApiError::bad_request("encoder is empty: give names, joined by commas"))
    } else {
        Ok(names)
    }
}

/// For a route whose path has the name.
fn refuse_names(list: Option<&str>, other_route: &str) -> Result<(), ApiError> {
    let message = format!("the path names the encoder: for several, ask /api/v1/{other_route}?encoder=a,b");
    if list.is_some() { Err(ApiError::bad_request(message)) } else { Ok(()) }
}

/// The reader for one request about these encoders, if each of them is known.
async fn reader_for(app: &App, names: &[String]) -> Result<Reader, QueryError> {
    let reader = app.backend.history.for_request();
    for name in names.iter().collect::<BTreeSet<_>>() {
        let configured = app.backend.hub.channels().iter().map(|channel| channel.name().into()).collect();
        reader.check_encoder(name, configured).await?;
    }
    Ok(reader)
}

/// The spans of these times that are known to be lost, as `FROM/TO` joined by commas.
async fn missing(reader: &Reader, stream: Stream, times: Range<Timestamp>) -> Result<Option<HeaderValue>, QueryError> {
    let gaps = reader.gaps(stream, times).await?;
    let together = gaps.chunks(gaps.len().div_ceil(MAX_MISSING_SPANS).max(1));
    let spans: Vec<_> = together.map(|gaps| format!("{}/{}", gaps[0].from, gaps[gaps.len() - 1].to)).collect();
    Ok(HeaderValue::try_from(spans.join(", ")).ok().filter(|spans| !spans.is_empty()))
}

async fn stored_encoders(State(app): State<Arc<App>>) -> Result<Json<Vec<String>>, ApiError> {
    Ok(Json(app.backend.history.encoders().await?))
}

async fn of_all(
    State(app): State<Arc<App>>,
    Extension(peer): Extension<Peer>,
    Query(query): Query<HistoryQuery>,
) -> Result<Response, ApiError> {
    let encoders = names(query.encoder.as_deref())?;
    samples(app, peer, encoders, query).await
}

async fn of_one(
    State(app): State<Arc<App>>,
    Extension(peer): Extension<Peer>,
    Name(name): Name,
    Query(query): Query<HistoryQuery>,
) -> Result<Response, ApiError> {
    refuse_names(query.encoder.as_deref(), "history")?;
    samples(app, peer, vec![name], query).await
}

async fn samples(app: Arc<App>, peer: Peer, encoders: Vec<String>, query: HistoryQuery) -> Result<Response, ApiError> {
    let reader = reader_for(&app, &encoders).await?;
    let [around, span, every, origin, at] =
        [&query.around, &query.span, &query.every, &query.origin, &query.at].map(Option::as_deref);
    let parsed =
        QueryText { around, span, every, origin, at, ..range(&query.from, &query.to) }.parse(encoders, wall_time())?;
    let result = reader.query(&parsed).await?;
    let missing = missing(&reader, Stream::Samples, parsed.times()).await?;
    streamed(app, &peer, result, query.format, missing).await
}

async fn events(
    State(app): State<Arc<App>>,
    Extension(peer): Extension<Peer>,
    Query(query): Query<EventsQuery>,
) -> Result<Response, ApiError> {
    let encoder: Option<String> = query.encoder.map(|name| name.nfc().collect());
    let reader = reader_for(&app, encoder.as_slice()).await?;
    let [around, span] = [&query.around, &query.span].map(Option::as_deref);
    let of = QueryText { around, span, ..range(&query.from, &query.to) }.selection(encoder, wall_time())?;
    let filter = EventFilter { kind: query.kind, severity: query.severity, ..Default::default() };
    let result = reader.query_events(&of, filter, query.limit).await?;
    let missing = missing(&reader, Stream::Events, of.from..of.to).await?;
    streamed(app, &peer, result, query.format, missing).await
}

/// The pages of a result after its first.
struct LaterPages {
    app: Arc<App>,
    socket: Socket,
    result: QueryResult,
    export: Export,
    /// Of the page before, which stands for that of the next.
    page_bytes: usize,
}

impl LaterPages {
    async fn next(&mut self) -> std::io::Result<Option<Bytes>> {
        let read = async { (self.app.budgets.exports.reserve(self.page_bytes).await, self.result.next().await) };
        let read = self.app.closing.run_until_cancelled(self.socket.while_connected(read)).await;
        let (reservation, rows) = read.flatten().ok_or(std::io::ErrorKind::Interrupted)?;
        let Some(rows) = rows.map_err(std::io::Error::other)? else { return Ok(None) };
        let page = self.export.page(&rows)?;
        self.page_bytes = page.len();
        Ok(Some(reservation.attach(page.into())))
    }
}

/// A page is read only when the client has taken the one before. An error after the first breaks the connection
/// off, so that a part is never taken for the whole.
async fn streamed(
    app: Arc<App>,
    peer: &Peer,
    mut result: QueryResult,
    encoding: Option<Encoding>,
    missing: Option<HeaderValue>,
) -> Result<Response, ApiError> {
    let encoding = encoding.unwrap_or(Encoding::Json);
    let mut export = Export::new(encoding);
    let first = result.next().await?.map(|rows| export.page(&rows)).transpose();
    let first = first.map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))?.unwrap_or_default();
    let first = app.budgets.exports.charge(first.into())?;
    let later = LaterPages { app, socket: peer.socket, result, export, page_bytes: first.len() };
    let rest = stream::try_unfold(Some(later), |later| async move {
        let Some(mut later) = later else { return Ok(None) };
        Ok::<_, std::io::Error>(Some(match later.next().await? {
            Some(page) => (page, Some(later)),
            None => (Bytes::from(later.export.end()), None),
        }))
    });
    let media_type = if encoding == Encoding::Csv { "text/csv; charset=utf-8" } else { "application/json" };
    let body = Body::from_stream(stream::iter([Ok(first)]).chain(rest));
    Ok(([(header::CONTENT_TYPE, media_type)], missing.map(|spans| [(MISSING, spans)]), body).into_response())
}

async fn chart_of_one(
    State(app): State<Arc<App>>,
    Name(name): Name,
    Query(query): Query<ChartQuery>,
) -> Result<Response, ApiError> {
    refuse_names(query.encoder.as_deref(), "chart.svg")?;
    chart(app, vec![name], query).await
}

async fn chart_of_several(State(app): State<Arc<App>>, Query(query): Query<ChartQuery>) -> Result<Response, ApiError> {
    chart(app, names(query.encoder.as_deref())?, query).await
}

async fn chart(app: Arc<App>, encoders: Vec<String>, query: ChartQuery) -> Result<Response, ApiError> {
    let reader = reader_for(&app, &encoders).await?;
    let extra_positions: Vec<f64> = query.low.into_iter().chain(query.high).collect();
    if !extra_positions.iter().all(|position| position.abs() <= MAX_POSITION) {
        return Err(ApiError::bad_request(format!("low and high must be numbers within ±{MAX_POSITION:e}")));
    }
    let channel = |name: &str| {
        let configured = app.backend.hub.channel(name);
        let channel =
            configured.map(|info| ChartChannel::new(&info.spec, info.description().map(|device| device.scale)));
        ChartChannel { is_live: true, extra_positions: extra_positions.clone(), ..channel.unwrap_or_default() }
    };
    let [around, span] = [&query.around, &query.span].map(Option::as_deref);
    let of = QueryText { around, span, ..range(&query.from, &query.to) }.selection(encoders, wall_time())?;
    let offset = FixedOffset::east_opt(i32::from(query.utc_offset.unwrap_or(0)) * 60);
    let offset = offset.ok_or_else(|| ApiError::bad_request("utc_offset is in minutes, and less than a day"))?;
    let changes = query.utc_offset_changes.unwrap_or_default().parse::<OffsetChanges>();
    let changes = changes.map_err(|error| ApiError::bad_request(format!("utc_offset_changes: {error}")))?;
    let style = ChartStyle {
        width: query.width.unwrap_or(1000),
        height: query.height.unwrap_or(400),
        theme: query.theme.unwrap_or(Theme::Light),
        zone: Zone::Offsets(offset, changes),
        is_titled: query.title.unwrap_or(false),
    };
    let svg = history::chart(&reader, &of, channel, &style).await?;
    let missing = missing(&reader, Stream::Samples, of.from..of.to).await?;
    Ok(([(header::CONTENT_TYPE, "image/svg+xml")], missing.map(|spans| [(MISSING, spans)]), svg).into_response())
}

async fn resend(State(app): State<Arc<App>>, body: Body) -> Result<Json<Resent>, ApiError> {
    let Resend { from, to, output } = serde_json::from_slice(&read_body(body).await?).map_err(ApiError::bad_request)?;
    let of = range(&Some(from), &to).selection(None, wall_time())?;
    Ok(Json(app.backend.delivery.resend(of.from..of.to, output.as_deref()).await?))
}
