//! CSV in which text stays text.

use std::io::{self, Write};

/// What a spreadsheet would run as a formula gets an apostrophe before it.
pub(crate) fn write_line(out: &mut impl Write, cells: &[String]) -> io::Result<()> {
    let mut line = csv::Writer::from_writer(Vec::new());
    line.write_record(cells.iter().map(|cell| {
        let is_formula =
            cell.trim_start().starts_with(['=', '+', '-', '@']) && !cell.parse().is_ok_and(f64::is_finite);
        if is_formula { format!("'{cell}") } else { cell.clone() }
    }))?;
    line.flush()?;
    out.write_all(line.get_ref())
}
