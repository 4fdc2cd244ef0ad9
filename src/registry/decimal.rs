//! The registry's type for seconds and percentages.

use std::fmt;

/// A decimal64 with nine fraction digits, all of which are written. It counts billionths.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Decimal(pub i64);

impl Decimal {
    const ONE: u64 = 1_000_000_000;

    /// Rounded to the nearest. Nothing if `whole` is zero.
    pub fn percent(part: u64, whole: u64) -> Option<Self> {
        let part = u128::from(part) * 100 * u128::from(Self::ONE);
        let whole = u128::from(whole);
        (part + whole / 2).checked_div(whole)?.try_into().ok().map(Self)
    }

    /// As YANG writes it, without the zeros at its end.
    pub fn canonical(self) -> String {
        let text = self.to_string();
        let text = text.trim_end_matches('0');
        format!("{text}{}", if text.ends_with('.') { "0" } else { "" })
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.0 < 0 { "-" } else { "" };
        let size = self.0.unsigned_abs();
        write!(f, "{sign}{}.{:09}", size / Self::ONE, size % Self::ONE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_nine_digits_are_written() {
        let texts = [0, -5, 1_500_000_000, i64::MAX].map(|count| Decimal(count).to_string());
        assert_eq!(texts, ["0.000000000", "-0.000000005", "1.500000000", "9223372036.854775807"]);
        assert_eq!(Decimal::percent(2, 3).unwrap().to_string(), "66.666666667");
        assert_eq!(Decimal::percent(0, 0), None);
        assert_eq!([0, 1_500_000_000].map(|count| Decimal(count).canonical()), ["0.0", "1.5"]);
    }
}
