//! The syntax of YANG (RFC 7950, Section 6).

use super::Result;

pub struct Statement {
    pub keyword: String,
    /// Empty if it has none. Only `\"` and `\\` are unescaped, and indentation is kept.
    pub argument: String,
    pub children: Vec<Statement>,
}

impl Statement {
    /// The one statement that a file consists of.
    pub fn parse(text: &str) -> Result<Self> {
        let mut parser = Parser { rest: text };
        parser.statement().map_err(|cause| {
            let line = text[..text.len() - parser.rest.len()].matches('\n').count() + 1;
            format!("line {line}: {cause}")
        })
    }

    pub fn all<'a>(&'a self, keyword: &'static str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.keyword == keyword)
    }

    /// The argument of the first substatement with that keyword.
    pub fn get(&self, keyword: &'static str) -> Option<&str> {
        self.all(keyword).next().map(|child| child.argument.as_str())
    }

    pub fn find(&self, keyword: &'static str, argument: &str) -> Option<&Self> {
        self.all(keyword).find(|child| child.argument == argument)
    }
}

struct Parser<'a> {
    rest: &'a str,
}

impl Parser<'_> {
    fn statement(&mut self) -> Result<Statement> {
        let keyword = self.string()?;
        if keyword.is_empty() {
            return Err("a keyword or } is missing".into());
        }
        let argument = self.string()?;
        let mut children = Vec::new();
        if self.take('{') {
            while !self.take('}') {
                children.push(self.statement()?);
            }
        } else if !self.take(';') {
            return Err(format!("{keyword} must end with ; or {{"));
        }
        Ok(Statement { keyword, argument, children })
    }

    fn string(&mut self) -> Result<String> {
        self.skip_separators();
        if !self.rest.starts_with(['"', '\'']) {
            let end = self.rest.find(|c: char| c.is_whitespace() || "{;}".contains(c));
            let (word, rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
            self.rest = rest;
            return Ok(word.to_owned());
        }
        let first = self.quoted()?;
        Ok(if self.take('+') { first + &self.string()? } else { first })
    }

    fn quoted(&mut self) -> Result<String> {
        let mut characters = self.rest.chars();
        let mut text = String::new();
        let quote = characters.next();
        while let Some(character) = characters.next() {
            if Some(character) == quote {
                self.rest = characters.as_str();
                return Ok(text);
            }
            let is_escape =
                character == '\\' && quote == Some('"') && characters.as_str().starts_with(['"', '\\']);
            text.extend(if is_escape { characters.next() } else { Some(character) });
        }
        Err("a string does not end".into())
    }

    fn take(&mut self, symbol: char) -> bool {
        self.skip_separators();
        let Some(rest) = self.rest.strip_prefix(symbol) else { return false };
        self.rest = rest;
        true
    }

    fn skip_separators(&mut self) {
        loop {
            self.rest = self.rest.trim_start();
            let end = match self.rest.get(..2) {
                Some("//") => "\n",
                Some("/*") => "*/",
                _ => return,
            };
            self.rest = self.rest[2..].split_once(end).map_or("", |(_, rest)| rest);
        }
    }
}
