//! Results for people and for monitoring: the status page, and the Prometheus endpoint.

#[cfg(feature = "prometheus")]
mod exposition;
#[cfg(feature = "prometheus")]
pub(crate) mod prometheus;
#[cfg(feature = "status-page")]
pub(crate) mod status_page;
#[cfg(feature = "prometheus")]
mod test_series;
#[cfg(feature = "prometheus")]
mod text;
