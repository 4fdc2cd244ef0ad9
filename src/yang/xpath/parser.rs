//! The grammar of XPath 1.0, by recursive descent of bounded depth.

use super::lexer::{Token, tokens};
use super::{Axis, Expr, Function, Operator, Start, Step, Test, XPath};
use crate::yang::error::shorten;
use crate::yang::{Error, Tag};

pub(crate) const MAX_BYTES: usize = 16 << 10;
/// Brackets and calls inside one another. Operators in a row do not nest.
const MAX_DEPTH: usize = 24;

/// The binary operators, from the loosest to the tightest.
const LEVELS: [&[(&str, Operator)]; 6] = [
    &[("or", Operator::Or)],
    &[("and", Operator::And)],
    &[("=", Operator::Equal), ("!=", Operator::NotEqual)],
    &[
        ("<", Operator::Less),
        ("<=", Operator::LessOrEqual),
        (">", Operator::Greater),
        (">=", Operator::GreaterOrEqual),
    ],
    &[("+", Operator::Add), ("-", Operator::Subtract)],
    &[("*", Operator::Multiply), ("div", Operator::Divide), ("mod", Operator::Modulo)],
];

pub(super) fn parse(text: &str, module: &dyn Fn(&str) -> Option<String>) -> Result<Expr, Error> {
    if text.len() > MAX_BYTES {
        return Err(Error::new(
            Tag::TooBig,
            format!("the XPath expression is longer than {MAX_BYTES} bytes"),
        ));
    }
    let tokens = tokens(text).map_err(|offset| refuse(text, offset, "this is not XPath"))?;
    let mut parser = Parser { text, tokens: &tokens, module, depth: 0 };
    let expr = parser.expression()?;
    if parser.tokens.is_empty() { Ok(expr) } else { Err(parser.refuse("expected an operator")) }
}

fn refuse(text: &str, offset: usize, cause: &str) -> Error {
    let place = match &text[offset..] {
        "" => "the end".to_owned(),
        rest => format!("\"{}\"", shorten(rest)),
    };
    Error::new(Tag::InvalidValue, format!("bad XPath expression: {}, at {place}", shorten(cause)))
}

struct Parser<'a> {
    text: &'a str,
    tokens: &'a [(usize, Token<'a>)],
    module: &'a dyn Fn(&str) -> Option<String>,
    depth: usize,
}

impl<'a> Parser<'a> {
    fn expression(&mut self) -> Result<Expr, Error> {
        if self.depth == MAX_DEPTH {
            let message = format!("the XPath expression is nested more than {MAX_DEPTH} deep");
            return Err(Error::new(Tag::TooBig, message));
        }
        self.depth += 1;
        let expr = self.chain(0)?;
        self.depth -= 1;
        Ok(expr)
    }

    fn chain(&mut self, level: usize) -> Result<Expr, Error> {
        let Some(operators) = LEVELS.get(level) else { return self.unary() };
        let first = self.chain(level + 1)?;
        let mut rest = Vec::new();
        while let Some(&(_, operator)) = operators.iter().find(|(symbol, _)| self.eat(symbol)) {
            rest.push((operator, self.chain(level + 1)?));
        }
        Ok(if rest.is_empty() { first } else { Expr::Chain(first.into(), rest) })
    }

    fn unary(&mut self) -> Result<Expr, Error> {
        let signs = std::iter::from_fn(|| self.eat("-").then_some(())).count();
        let mut paths = vec![self.path()?];
        while self.eat("|") {
            paths.push(self.path()?);
        }
        let expr = if paths.len() == 1 { paths.remove(0) } else { Expr::Union(paths) };
        Ok(match signs {
            0 => expr,
            _ if signs % 2 == 1 => Expr::Negate(expr.into()),
            _ => Expr::Call(Function::Number, vec![expr]),
        })
    }

    fn path(&mut self) -> Result<Expr, Error> {
        let mut steps = Vec::new();
        let start = if let Some(primary) = self.primary()? {
            let predicates = self.predicates()?;
            if predicates.is_empty() && !self.at_slash() {
                return Ok(primary);
            }
            Start::Filter(primary.into(), predicates)
        } else if self.at_slash() {
            let step_follows =
                matches!(self.peek(1), Some(Token::Name(..) | Token::Symbol("." | ".." | "@")));
            if !step_follows && self.eat("/") {
                return Ok(Expr::Path(Start::Root, steps));
            }
            Start::Root
        } else {
            steps.push(self.step()?);
            Start::Context
        };
        loop {
            if self.eat("//") {
                steps.push(Step { axis: Axis::DescendantOrSelf, test: Test::Node, predicates: Vec::new() });
            } else if !self.eat("/") {
                steps.shrink_to_fit();
                return Ok(Expr::Path(start, steps));
            }
            steps.push(self.step()?);
        }
    }

    fn primary(&mut self) -> Result<Option<Expr>, Error> {
        let expr = match (self.peek(0), self.peek(1)) {
            (Some(Token::Number(number)), _) => Expr::Number(number),
            (Some(Token::Literal(text)), _) => Expr::Literal(text.to_owned(), self.with_module_names(text)),
            (Some(Token::Symbol("(")), _) => {
                self.advance();
                let inner = self.expression()?;
                self.expect(")")?;
                return Ok(Some(inner));
            }
            (Some(Token::Name("", name)), Some(Token::Symbol("("))) if node_type(name).is_none() => {
                return self.call(name).map(Some);
            }
            _ => return Ok(None),
        };
        self.advance();
        Ok(Some(expr))
    }

    fn call(&mut self, name: &str) -> Result<Expr, Error> {
        let (function, arity) =
            Function::named(name).ok_or_else(|| self.refuse("there is no such function"))?;
        let start = self.tokens;
        let mut arguments = Vec::new();
        self.tokens = &self.tokens[2..];
        while !self.eat(")") {
            if !arguments.is_empty() {
                self.expect(",")?;
            }
            arguments.push(self.expression()?);
        }
        if !arity.contains(&arguments.len()) {
            self.tokens = start;
            return Err(self.refuse("the function takes another number of arguments"));
        }
        Ok(Expr::Call(function, arguments))
    }

    fn step(&mut self) -> Result<Step, Error> {
        for (symbol, axis) in [(".", Axis::Itself), ("..", Axis::Parent)] {
            if self.eat(symbol) {
                return Ok(Step { axis, test: Test::Node, predicates: Vec::new() });
            }
        }
        let mut axis = if self.eat("@") { Axis::Empty } else { Axis::Child };
        if let (Some(Token::Name("", name)), Some(Token::Symbol("::"))) = (self.peek(0), self.peek(1)) {
            axis = axis_named(name).ok_or_else(|| self.refuse("there is no such axis"))?;
            self.tokens = &self.tokens[2..];
        }
        Ok(Step { axis, test: self.test()?, predicates: self.predicates()? })
    }

    fn test(&mut self) -> Result<Test, Error> {
        let Some(Token::Name(prefix, name)) = self.peek(0) else {
            return Err(self.refuse("expected a name"));
        };
        if let (Some(test), Some(Token::Symbol("("))) = (node_type(name), self.peek(1)) {
            self.tokens = &self.tokens[2..];
            if name == "processing-instruction" && matches!(self.peek(0), Some(Token::Literal(_))) {
                self.advance();
            }
            self.expect(")")?;
            return Ok(test);
        }
        let module = match prefix {
            "" => None,
            _ => Some((self.module)(prefix).ok_or_else(|| self.refuse("the prefix is not declared"))?),
        };
        self.advance();
        Ok(Test::Name { module, name: (name != "*").then(|| name.to_owned()) })
    }

    /// What a literal is as an instance identifier, if it starts as one, or else as an identity.
    fn with_module_names(&self, literal: &str) -> Option<String> {
        if literal.starts_with('/') {
            // Each literal inside another uses up a kind of quote, so this goes two deep at most.
            return XPath::parse(literal, self.module).ok()?.to_instance_identifier();
        }
        let (prefix, name) = literal.split_once(':').unwrap_or(("", literal));
        Some(format!("{}:{name}", (self.module)(prefix)?))
    }

    fn predicates(&mut self) -> Result<Vec<Expr>, Error> {
        let mut predicates = Vec::new();
        while self.eat("[") {
            predicates.push(self.expression()?);
            self.expect("]")?;
        }
        Ok(predicates)
    }

    fn peek(&self, ahead: usize) -> Option<Token<'a>> {
        self.tokens.get(ahead).map(|&(_, token)| token)
    }

    fn at_slash(&self) -> bool {
        matches!(self.peek(0), Some(Token::Symbol("/" | "//")))
    }

    fn advance(&mut self) {
        self.tokens = &self.tokens[1..];
    }

    /// Takes the symbol or operator name `wanted`, if it is next.
    fn eat(&mut self, wanted: &str) -> bool {
        let found =
            matches!(self.peek(0), Some(Token::Symbol(text) | Token::Name("", text)) if text == wanted);
        if found {
            self.advance();
        }
        found
    }

    fn expect(&mut self, wanted: &str) -> Result<(), Error> {
        if self.eat(wanted) { Ok(()) } else { Err(self.refuse(&format!("expected \"{wanted}\""))) }
    }

    fn refuse(&self, cause: &str) -> Error {
        refuse(self.text, self.tokens.first().map_or(self.text.len(), |&(offset, _)| offset), cause)
    }
}

fn node_type(name: &str) -> Option<Test> {
    match name {
        "node" => Some(Test::Node),
        "text" => Some(Test::Text),
        "comment" | "processing-instruction" => Some(Test::Never),
        _ => None,
    }
}

fn axis_named(name: &str) -> Option<Axis> {
    Some(match name {
        "child" => Axis::Child,
        "parent" => Axis::Parent,
        "self" => Axis::Itself,
        "descendant" => Axis::Descendant,
        "descendant-or-self" => Axis::DescendantOrSelf,
        "ancestor" => Axis::Ancestor,
        "ancestor-or-self" => Axis::AncestorOrSelf,
        "following-sibling" => Axis::FollowingSibling,
        "preceding-sibling" => Axis::PrecedingSibling,
        "following" => Axis::Following,
        "preceding" => Axis::Preceding,
        "attribute" | "namespace" => Axis::Empty,
        _ => return None,
    })
}
