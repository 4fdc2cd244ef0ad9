//! Prints the outcomes of blocks, as a table or as lines of JSON.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io::{self, Write};

use serde::Serialize;

use crate::marking::{Figures, Outcome};
use crate::time::{MILLISECOND, Nanos};

pub(super) struct Table<W> {
    out: W,
    is_json: bool,
    blocks: u64,
    /// Of the blocks without a doubt.
    sound: u64,
    sent: i128,
    lost: i128,
    has_bias: bool,
    /// The blocks whose loss was withheld, and why.
    withheld: u64,
    causes: BTreeSet<String>,
}

impl<W: Write> Table<W> {
    pub fn new(out: W, is_json: bool) -> Self {
        Self {
            out,
            is_json,
            blocks: 0,
            sound: 0,
            sent: 0,
            lost: 0,
            has_bias: false,
            withheld: 0,
            causes: BTreeSet::new(),
        }
    }

    /// `object` is what stands for the outcome in JSON.
    pub fn add(&mut self, outcome: &Outcome<impl Display + Ord>, object: &impl Serialize) -> io::Result<()> {
        if self.is_json {
            return writeln!(self.out, "{}", serde_json::to_string(object)?);
        }
        if self.blocks == 0 {
            self.line(["block", "sent", "received", "lost", "mean ms ", "delay ms", "variation"], "doubts")?;
        }
        self.blocks += 1;
        if outcome.doubts.is_empty() {
            self.sound += 1;
            self.sent += i128::from(outcome.total.sent.unwrap_or(0));
            self.lost += i128::from(outcome.total.lost.unwrap_or(0));
        }
        let doubts: Vec<_> = outcome.doubts.iter().map(ToString::to_string).collect();
        self.row(outcome.block.to_string(), &outcome.total, &doubts.join(", "))?;
        for cell in &outcome.cells {
            let parts =
                [cell.id.class.map(|id| format!("class {id}")), cell.id.colour.map(|it| it.to_string())];
            self.row(
                format!("  {}", parts.into_iter().flatten().collect::<Vec<_>>().join(" ")),
                &cell.figures,
                "",
            )?;
        }
        Ok(())
    }

    /// Takes the doubts, if any, for which a block's differing counts gave no loss. The other blocks are then no
    /// fair sample: they may be just those that lost nothing.
    pub fn note_withheld(&mut self, causes: Vec<String>) {
        self.withheld += u64::from(!causes.is_empty());
        self.causes.extend(causes);
    }

    pub fn end(mut self) -> io::Result<()> {
        let Self { blocks, sound, sent, lost, withheld, .. } = self;
        if blocks > 0 {
            write!(self.out, "\nBlocks without a doubt: {sound} of {blocks}.")?;
            if withheld > 0 {
                let causes = Vec::from_iter(self.causes).join(", ");
                write!(
                    self.out,
                    " No total loss is given: in {withheld} of the others the counts differ, and the captures may be the cause ({causes})."
                )?;
            } else if sent > 0 {
                let percent = 100.0 * lost as f64 / sent as f64;
                write!(self.out, " In those, {lost} of {sent} packets were lost ({percent:.4}%).")?;
            }
            writeln!(self.out)?;
        }
        if self.has_bias {
            writeln!(self.out, "~ The two points saw different packets, which biases the mean delay.")?;
        }
        self.out.flush()
    }

    fn row(&mut self, label: String, figures: &Figures, doubts: &str) -> io::Result<()> {
        self.has_bias |= figures.mean_delay_biased;
        let mean = millis(figures.mean_delay_ns) + if figures.mean_delay_biased { "~" } else { " " };
        let [delay, variation] = [figures.delay_ns, figures.variation_ns].map(millis);
        self.line(
            [label, cell(figures.sent), cell(figures.received), cell(figures.lost), mean, delay, variation],
            doubts,
        )
    }

    fn line(
        &mut self,
        [label, sent, received, lost, mean, delay, variation]: [impl Display; 7],
        doubts: &str,
    ) -> io::Result<()> {
        let line = format!(
            "{label:17} {sent:>10} {received:>10} {lost:>8} {mean:>10} {delay:>9} {variation:>9}  {doubts}"
        );
        writeln!(self.out, "{}", line.trim_end())
    }
}

fn millis(span: Option<Nanos>) -> String {
    cell(span.map(|span| format!("{:.3}", span as f64 / MILLISECOND as f64)))
}

fn cell(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}
