//! Results for people and for monitoring: the status page, and the Prometheus endpoint.

#[cfg(feature = "prometheus")]
mod exposition;
#[cfg(feature = "prometheus")]
pub(crate) mod prometheus;
#[cfg(feature = "prometheus")]
mod test_series;
#[cfg(feature = "prometheus")]
mod text;

/// The status page. It is only a RESTCONF client, so it shows what its user may read and can change nothing.
#[cfg(feature = "status-page")]
pub(crate) const PAGE: &[crate::restconf::Asset] = {
    use crate::restconf::Asset;
    const SCRIPT: &str = "text/javascript; charset=utf-8";
    &[
        Asset { path: "/", media_type: "text/html; charset=utf-8", text: include_str!("page/index.html") },
        Asset {
            path: "/style.css",
            media_type: "text/css; charset=utf-8",
            text: include_str!("page/style.css"),
        },
        Asset { path: "/main.js", media_type: SCRIPT, text: include_str!("page/main.js") },
        Asset { path: "/agent.js", media_type: SCRIPT, text: include_str!("page/agent.js") },
        Asset { path: "/plot.js", media_type: SCRIPT, text: include_str!("page/plot.js") },
    ]
};
