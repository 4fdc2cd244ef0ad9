//! What each view asks the agent for.

use anyhow::{Context, bail};

use super::selection::Selection;
use super::{alarm_view, test_views};
use crate::cli::columns::{ListView, nest};
use crate::cli::connection::call;
use crate::cli::list_views;
use crate::cli::table::Table;
use crate::netconf::client::{self, Client};
use crate::yang::select::all;
use crate::yang::xml::Element;

/// An agent from before `/tests` only imports its module, and would seem to have no tests.
const IMPORTED_MODULES: &str = "yang-library/module-set/import-only-module";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum View {
    /// Each test with its health and its latest interval, worst first
    Tests,
    /// The intervals in the history
    Results,
    /// Each alarm that stands, and then the thresholds that are not crossed
    Alarms,
    /// The schedules of measurement tasks
    Schedules,
    /// NETCONF sessions
    Clients,
}

impl View {
    pub async fn read(self, client: &mut Client, selection: &Selection) -> anyhow::Result<Table> {
        if selection.range.is_given() && self != Self::Results {
            bail!("a range of time is only for the view `results`");
        }
        Ok(match self {
            Self::Tests => test_views::tests_table(
                &get_tests(client, &test_views::tests_filter(selection)).await?,
                selection,
            ),
            Self::Results => read_results(client, selection).await?,
            Self::Alarms => {
                alarm_view::table(&get_tests(client, &alarm_view::filter(selection)).await?, selection)
            }
            Self::Schedules => read_list(client, &list_views::SCHEDULES, selection).await?,
            Self::Clients => read_list(client, &list_views::CLIENTS, selection).await?,
        })
    }
}

async fn read_results(client: &mut Client, selection: &Selection) -> anyhow::Result<Table> {
    let data = get_tests(client, &selection.filter(&[])).await?;
    let mut table = test_views::results_table();
    for test in selection.tests(&data) {
        let mut after = None;
        loop {
            after = match call(client, &test_views::history_request(test, &selection.range, after.as_deref()))
                .await?
            {
                // The test was deleted meanwhile.
                Err(client::Error::Refused { tag, .. }) if tag == "data-missing" => None,
                reply => test_views::add_history(&mut table, test, &reply?),
            };
            if after.is_none() {
                break;
            }
        }
    }
    Ok(table)
}

async fn read_list(client: &mut Client, view: &ListView, selection: &Selection) -> anyhow::Result<Table> {
    if selection.needs_tests() {
        bail!("--label and --health select tests, and this view has none");
    }
    Ok(view.table(&get(client, &view.filter()).await?, selection.name.as_deref()))
}

async fn get_tests(client: &mut Client, filter: &str) -> anyhow::Result<Element> {
    let data = get(client, &(nest(IMPORTED_MODULES, "<name>ippmd-results</name>") + filter)).await?;
    if !all(&data, IMPORTED_MODULES).is_empty() {
        bail!("the agent is older than this command, and has no list of tests; use its own `ippmd show`");
    }
    Ok(data)
}

async fn get(client: &mut Client, filter: &str) -> anyhow::Result<Element> {
    let reply = call(client, &format!("<get><filter type='subtree'>{filter}</filter></get>")).await??;
    reply.children.into_iter().find(|child| child.name == "data").context("the agent's reply has no data")
}
