//! Reads XPath a token at a time. A method that does not find its token takes nothing.

use crate::yang::shorten;

#[derive(Clone, Copy)]
pub(super) struct Tokens<'a>(&'a str);

impl<'a> Tokens<'a> {
    pub fn new(text: &'a str) -> Self {
        Self(text.trim_ascii_start())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn take_symbol(&mut self, symbol: &str) -> bool {
        self.0.starts_with(symbol) && !self.take(symbol.len()).is_empty()
    }

    /// A name that is an operator, such as `or`.
    pub fn take_word(&mut self, word: &str) -> bool {
        self.clone().take_name() == Some(word) && self.take_symbol(word)
    }

    /// A name, with its prefix if it has one.
    pub fn take_name(&mut self) -> Option<&'a str> {
        let is_name = self.0.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_');
        is_name.then(|| self.take_while(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '-' | '.' | ':')))
    }

    /// What is between two quotes.
    pub fn take_literal(&mut self) -> Option<&'a str> {
        let quote = self.0.chars().next().filter(|c| matches!(c, '\'' | '"'))?;
        let (literal, _) = self.0[1..].split_once(quote)?;
        self.take(literal.len() + 2);
        Some(literal)
    }

    pub fn take_number(&mut self) -> Option<f64> {
        let mut rest = *self;
        let number = rest.take_while(is_in_number).parse().ok()?;
        *self = rest;
        Some(number)
    }

    pub fn expect_symbol(&mut self, symbol: &str) -> Result<(), String> {
        if self.take_symbol(symbol) { Ok(()) } else { Err(self.expected(&format!("\"{symbol}\""))) }
    }

    /// Says that `what` should have come next.
    pub fn expected(&self, what: &str) -> String {
        match self.0 {
            "" => format!("expected {what} at the end"),
            rest => format!("expected {what} at \"{}\"", shorten(rest)),
        }
    }

    fn take_while(&mut self, belongs: impl Fn(char) -> bool) -> &'a str {
        self.take(self.0.find(|c| !belongs(c)).unwrap_or(self.0.len()))
    }

    fn take(&mut self, length: usize) -> &'a str {
        let (token, rest) = self.0.split_at(length);
        *self = Self::new(rest);
        token
    }
}

/// The `number()` of XPath, which knows no exponents and no infinity.
pub(super) fn to_number(text: &str) -> f64 {
    let mut tokens = Tokens::new(text);
    tokens.take_number().filter(|_| tokens.is_empty()).unwrap_or(f64::NAN)
}

fn is_in_number(c: char) -> bool {
    c.is_ascii_digit() || matches!(c, '.' | '-')
}
