//! The status page. `docs/status-page.md` is its manual.
//!
//! It is only a RESTCONF client, so it shows what its user may read. `page/main.js` is where its scripts begin.

use std::path::Path;

use crate::restconf::site::{Asset, Content, Document, Site};
use crate::results::html;
use crate::results::reply::Scope;
use crate::yang::select::all;
use crate::yang::xml::Element;
use crate::yang::{Error, Tag};

macro_rules! script {
    ($name:literal) => {
        Asset {
            path: concat!("/", $name),
            media_type: "text/javascript; charset=utf-8",
            text: include_str!(concat!("page/", $name)),
        }
    };
}

const CONTENT: Content = Content {
    assets: &[
        Asset { path: "/", media_type: "text/html; charset=utf-8", text: include_str!("page/index.html") },
        Asset {
            path: "/style.css",
            media_type: "text/css; charset=utf-8",
            text: include_str!("page/style.css"),
        },
        script!("main.js"),
        script!("agent.js"),
        script!("alarms.js"),
        script!("connection.js"),
        script!("detail.js"),
        script!("dom.js"),
        script!("filter.js"),
        script!("format.js"),
        script!("history.js"),
        script!("overview.js"),
        script!("plot.js"),
        script!("report.js"),
        script!("route.js"),
        script!("trace.js"),
    ],
    documents: &[Document { path: "/report", rpc: "ippmd-reports:get-report", render: report }],
    operations: &[("ippmd-reports", "get-report"), ("ippmd-results", "get-history")],
};

pub(crate) fn site(state_dir: &Path) -> Site {
    Site::new(&CONTENT, state_dir)
}

/// What `ippmd report --html` makes of this reply.
fn report(reply: &Element) -> Result<String, Error> {
    let failed = |cause: &str| Error::new(Tag::OperationFailed, cause);
    let mut scope = Scope::of(reply, [0; 2]).ok_or_else(|| failed("the report has no range"))?;
    // An empty or partial report must not reach a customer unnoticed.
    let ([test], None) = (&all(reply, "test")[..], reply.child("continue-after")) else {
        return Err(Error::new(Tag::InvalidValue, "name one test that exists and that you may read"));
    };
    scope.note_resolutions(test);
    let (mut page, mut text) = (html::Page::default(), Vec::new());
    page.add(&scope, test);
    page.write(html::TITLE, &scope, &mut text).map_err(|cause| failed(&cause.to_string()))?;
    Ok(String::from_utf8_lossy(&text).into_owned())
}
