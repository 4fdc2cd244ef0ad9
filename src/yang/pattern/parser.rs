//! Reads a regular expression. The methods have the names of the grammar's productions.

use super::{Class, Expression, MAX_SIZE};

/// Groups or classes inside one another.
const MAX_NESTING: usize = 16;

/// The expression, and the classes that it refers to.
pub(super) fn parse(text: &str) -> Result<(Expression, Vec<Class>), String> {
    if text.chars().count() > MAX_SIZE {
        return Err(format!("it has more than {MAX_SIZE} characters"));
    }
    let mut parser = Parser { rest: text, classes: Vec::new(), depth: 0 };
    let expression = parser.branches()?;
    if parser.rest.is_empty() {
        Ok((expression, parser.classes))
    } else {
        Err("a \")\" closes nothing".into())
    }
}

struct Parser<'a> {
    rest: &'a str,
    classes: Vec<Class>,
    depth: usize,
}

impl Parser<'_> {
    fn branches(&mut self) -> Result<Expression, String> {
        let mut branches = vec![self.branch()?];
        while self.eat("|") {
            branches.push(self.branch()?);
        }
        Ok(Expression::Branches(branches))
    }

    fn branch(&mut self) -> Result<Expression, String> {
        let mut pieces = Vec::new();
        while let Some(first) = self.rest.chars().next().filter(|c| !matches!(c, '|' | ')')) {
            self.next();
            let atom = self.atom(first)?;
            pieces.push(match self.quantifier()? {
                Some((min, max)) => Expression::Repeat { atom: Box::new(atom), min, max },
                None => atom,
            });
        }
        Ok(Expression::Sequence(pieces))
    }

    fn atom(&mut self, first: char) -> Result<Expression, String> {
        let class = match first {
            '(' if self.rest.starts_with('?') => return Err("XML Schema has no \"(?\"".into()),
            '(' => {
                let inner = self.nested(Self::branches)?;
                return if self.eat(")") { Ok(inner) } else { Err("a \"(\" is never closed".into()) };
            }
            '?' | '*' | '+' | '{' => return Err(format!("the repetition \"{first}\" has nothing to repeat")),
            ']' | '}' => return Err(format!("a \"{first}\" closes nothing; write \\{first} for itself")),
            '[' => self.nested(Self::character_group)?,
            '.' => Class::WILDCARD,
            '\\' => self.escape()?,
            c => Class::Range(c..=c),
        };
        self.classes.push(class);
        Ok(Expression::Class(self.classes.len() - 1))
    }

    fn quantifier(&mut self) -> Result<Option<(usize, Option<usize>)>, String> {
        for (sign, min, max) in [("?", 0, Some(1)), ("*", 0, None), ("+", 1, None)] {
            if self.eat(sign) {
                return Ok(Some((min, max)));
            }
        }
        if !self.rest.starts_with('{') {
            return Ok(None);
        }
        let number = |text: &str| text.parse().ok().filter(|_| !text.starts_with('+'));
        let quantity = self.in_braces().and_then(|text| match text.split_once(',').unwrap_or((text, text)) {
            (min, "") => Some((number(min)?, None)),
            (min, max) => Some((number(min)?, Some(number(max)?))).filter(|&(min, max)| Some(min) <= max),
        });
        quantity.map(Some).ok_or_else(|| "a counted repetition is {n}, {n,} or {n,m}, with n up to m".into())
    }

    /// What follows a `[`, up to and including its `]`.
    fn character_group(&mut self) -> Result<Class, String> {
        let is_negative = self.eat("^");
        let mut members = Vec::new();
        while !self.rest.starts_with(']') && !self.rest.starts_with("-[") {
            members.push(self.character_range()?);
        }
        if members.is_empty() {
            return Err("a class is empty; write \\] for a bracket".into());
        }
        let mut class = complement_if(is_negative, Class::Union(members));
        if self.eat("-[") {
            class = Class::Subtraction(Box::new([class, self.nested(Self::character_group)?]));
        }
        if self.eat("]") { Ok(class) } else { Err("a subtraction must be the end of its class".into()) }
    }

    fn character_range(&mut self) -> Result<Class, String> {
        let first = self.member()?;
        if ["-]", "-[", "--["].iter().any(|end| self.rest.starts_with(end)) || !self.eat("-") {
            return Ok(first);
        }
        let single = |class| match class {
            Class::Range(range) if range.start() == range.end() => Some(*range.start()),
            _ => None,
        };
        match (single(first), single(self.member()?)) {
            (Some(low), Some(high)) if low <= high => Ok(Class::Range(low..=high)),
            _ => Err("a range goes from one character up to another".into()),
        }
    }

    fn member(&mut self) -> Result<Class, String> {
        match self.next().ok_or("a \"[\" is never closed")? {
            '[' => Err("a class inside a class must be subtracted; write \\[ for a bracket".into()),
            '\\' => self.escape(),
            c => Ok(Class::Range(c..=c)),
        }
    }

    /// What follows a backslash.
    fn escape(&mut self) -> Result<Class, String> {
        let letter = self.next().ok_or("it ends in a backslash")?;
        let class = match letter {
            'n' => Class::Range('\n'..='\n'),
            'r' => Class::Range('\r'..='\r'),
            't' => Class::Range('\t'..='\t'),
            // XML Schema allows this only for its own signs, but `\$` and `\/` can mean nothing else.
            c if c.is_ascii_punctuation() => Class::Range(c..=c),
            'p' | 'P' => self
                .in_braces()
                .and_then(Class::property)
                .ok_or("\\p takes a category or a block in braces, such as {Lu} or {IsBasicLatin}")?,
            _ => Class::multi_character(letter.to_ascii_lowercase())
                .ok_or_else(|| format!("XML Schema has no \"\\{letter}\""))?,
        };
        Ok(complement_if(letter.is_ascii_uppercase(), class))
    }

    fn nested<T>(&mut self, read: fn(&mut Self) -> Result<T, String>) -> Result<T, String> {
        if self.depth == MAX_NESTING {
            return Err(format!("it is nested more than {MAX_NESTING} deep"));
        }
        self.depth += 1;
        let inner = read(self);
        self.depth -= 1;
        inner
    }

    fn in_braces(&mut self) -> Option<&str> {
        let (inside, rest) = self.rest.strip_prefix('{')?.split_once('}')?;
        self.rest = rest;
        Some(inside)
    }

    fn eat(&mut self, token: &str) -> bool {
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn next(&mut self) -> Option<char> {
        let mut chars = self.rest.chars();
        let first = chars.next();
        self.rest = chars.as_str();
        first
    }
}

fn complement_if(is_negative: bool, class: Class) -> Class {
    if is_negative { Class::Complement(Box::new(class)) } else { class }
}
