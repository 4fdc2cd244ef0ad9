//! The whole of a measurement system, as `docs/architecture.md` describes one.
//!
//! Its module is loaded at run time and so has no generated accessors, which one in `modules/` would have.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::datastore::{Change, Component, Plan};
use crate::results::{Definition, Ends, Fault, Figures, Kind, Model, Results, Status, Test};
use crate::stats::Percent;
use crate::sys::clock;
use crate::time::{Nanos, SECOND};
use crate::yang::model::ippmd_results::groupings::monitoring_parameters;
use crate::yang::{Builder, Error, Node};

pub const YANG: &str = include_str!("example-pigeon@2026-12-24.yang");

const PIGEONS: &str = "example-pigeon:pigeons";
const PERIOD: Nanos = 3600 * SECOND;

struct PigeonKind;

impl Kind for PigeonKind {
    fn protocol(&self) -> &'static str {
        "pigeon"
    }

    fn model(&self) -> Model {
        Model { configuration: &[PIGEONS, "flight"], results: &[PIGEONS, "flight"] }
    }
}

pub struct Pigeons {
    results: Arc<Results>,
    flights: Mutex<HashMap<String, Arc<Test>>>,
}

impl Pigeons {
    pub fn new(results: Arc<Results>) -> Self {
        Self { results, flights: Mutex::default() }
    }

    /// Ten pigeons have come back after this long.
    pub fn land(&self, flight: &str, delay: Nanos) {
        let now = clock::now();
        let mut figures = Figures {
            start_time: Some(now.wall + -PERIOD),
            end_time: now.wall,
            sent: 10,
            received: 10,
            ..Figures::default()
        };
        figures.directions.two_way.lost = Some(0);
        figures.directions.two_way.loss = Some(Percent::ZERO);
        figures.directions.two_way.delay.avg = Some(delay);
        self.flights.lock()[flight].close_interval(Some(now.monotonic), move || figures);
    }

    pub fn lose_loft(&self, flight: &str) {
        self.flights.lock()[flight].set_status(Status::waiting(Fault::far_end("the loft is shut")));
    }

    fn apply(&self, name: String, definition: Option<Definition>) {
        let mut flights = self.flights.lock();
        match (flights.get(&name), definition) {
            (Some(test), Some(definition)) => self.results.define(test, definition),
            (None, Some(definition)) => {
                let test = self.results.register(&PigeonKind, &name, definition, Status::running(PERIOD));
                flights.insert(name, test);
            }
            (_, None) => self.results.remove(&flights.remove(&name).unwrap()),
        }
    }
}

impl Component for Pigeons {
    fn prepare(&self, change: &Change) -> Result<Box<dyn Plan + '_>, Error> {
        let [before, after] = [&change.before, &change.after].map(|root| root.container(PIGEONS));
        let mut changes: HashMap<String, Option<Definition>> =
            before.children().map(|flight| (name(flight), None)).collect();
        for flight in after.children() {
            changes.insert(name(flight), Some(read(flight)?));
        }
        Ok(Box::new(move || changes.into_iter().for_each(|(name, definition)| self.apply(name, definition))))
    }

    fn state(&self, _: &mut Builder) {}
}

fn name(flight: &Node) -> String {
    flight.key().parse().unwrap()
}

fn read(flight: &Node) -> Result<Definition, Error> {
    let ends = Ends { target: flight.text("loft").map(String::from), ..Ends::default() };
    let definition = Definition::read(monitoring_parameters::Reader::of(flight), ends);
    definition.check(|_| None)?;
    Ok(definition)
}
