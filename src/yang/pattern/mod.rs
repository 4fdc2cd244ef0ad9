//! The regular expressions of XML Schema (Part 2, Appendix F), as `re-match` and `ietf-alarms` have them.
//!
//! Other engines read another language: they have anchors, lack subtraction and blocks, and mean something else
//! by `\w` and `.`. This one never backtracks, so a match takes at most the pattern's size times the text's length.

mod class;
mod parser;
#[cfg(test)]
mod tests;

use class::Class;

/// Once counted repetitions are written out.
const MAX_SIZE: usize = 4096;

/// It matches the whole of a text.
pub(crate) struct Pattern {
    classes: Vec<Class>,
    /// A Thompson automaton. The state after the last one accepts.
    states: Vec<State>,
    size: usize,
}

enum State {
    /// Takes a character of the class with this index, and goes on to the next state.
    Take(usize),
    /// Goes on to the next state, and to this one as well.
    Fork(usize),
    Jump(usize),
}

enum Expression {
    Class(usize),
    Sequence(Vec<Expression>),
    Branches(Vec<Expression>),
    Repeat { atom: Box<Expression>, min: usize, max: Option<usize> },
}

impl Pattern {
    /// The error is a clause that says what is wrong.
    pub fn parse(text: &str) -> Result<Self, String> {
        let (expression, classes) = parser::parse(text)?;
        let size = classes.iter().map(Class::size).sum();
        let mut pattern = Self { classes, states: Vec::new(), size };
        pattern.compile(&expression)?;
        Ok(pattern)
    }

    /// The most steps that one character of a text can take.
    pub fn size(&self) -> usize {
        self.size
    }

    pub fn matches(&self, text: &str) -> bool {
        let mut is_reached = vec![false; self.states.len() + 1];
        let mut verdicts = vec![None; self.classes.len()];
        let mut pending = vec![0];
        let mut taking = Vec::new();
        let mut chars = text.chars();
        while !pending.is_empty() {
            is_reached.fill(false);
            while let Some(at) = pending.pop() {
                match self.states.get(at) {
                    _ if std::mem::replace(&mut is_reached[at], true) => {}
                    Some(&State::Take(class)) => taking.push((at, class)),
                    Some(&State::Fork(other)) => pending.extend([at + 1, other]),
                    Some(&State::Jump(other)) => pending.push(other),
                    None => {}
                }
            }
            let Some(c) = chars.next() else { return is_reached[self.states.len()] };
            verdicts.fill(None);
            for (at, class) in taking.drain(..) {
                if *verdicts[class].get_or_insert_with(|| self.classes[class].contains(c)) {
                    pending.push(at + 1);
                }
            }
        }
        false
    }

    fn compile(&mut self, expression: &Expression) -> Result<(), String> {
        self.size += 1;
        if self.size > MAX_SIZE {
            return Err(format!("with its repetitions written out it has more than {MAX_SIZE} parts"));
        }
        match expression {
            Expression::Class(index) => self.states.push(State::Take(*index)),
            Expression::Sequence(pieces) => pieces.iter().try_for_each(|piece| self.compile(piece))?,
            Expression::Branches(branches) => {
                let mut exits = Vec::new();
                for branch in &branches[1..] {
                    let fork = self.add_placeholder();
                    self.compile(branch)?;
                    exits.push(self.add_placeholder());
                    self.states[fork] = State::Fork(self.states.len());
                }
                self.compile(&branches[0])?;
                for exit in exits {
                    self.states[exit] = State::Jump(self.states.len());
                }
            }
            Expression::Repeat { atom, min, max } => {
                (0..*min).try_for_each(|_| self.compile(atom))?;
                for _ in 0..max.map_or(1, |max| max - min) {
                    let fork = self.add_placeholder();
                    self.compile(atom)?;
                    self.states.extend(max.is_none().then_some(State::Jump(fork)));
                    self.states[fork] = State::Fork(self.states.len());
                }
            }
        }
        Ok(())
    }

    /// A state that is filled in once its target is known.
    fn add_placeholder(&mut self) -> usize {
        self.states.push(State::Jump(0));
        self.states.len() - 1
    }
}
