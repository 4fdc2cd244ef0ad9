//! Sets of characters (XML Schema Part 2, Section F.1).

use std::ops::RangeInclusive;
use std::sync::LazyLock;

use unicode_blocks::find_unicode_block;
use unicode_general_category::get_general_category;

use crate::yang::xml;

const CATEGORIES: &str = "L Lu Ll Lt Lm Lo M Mn Mc Me N Nd Nl No P Pc Pd Ps Pe Pi Pf Po Z Zs Zl Zp \
                          S Sm Sc Sk So C Cc Cf Co Cn";

/// XML Schema has the names of Unicode 3.1.
const RENAMED_BLOCKS: [(&str, &str); 3] = [
    ("Greek", "GreekandCoptic"),
    ("CombiningMarksforSymbols", "CombiningDiacriticalMarksforSymbols"),
    ("PrivateUse", "PrivateUseArea"),
];

pub(super) enum Class {
    Range(RangeInclusive<char>),
    /// A general category, or the first letter of several.
    Category(&'static str),
    Test(fn(char) -> bool),
    Complement(Box<Class>),
    Union(Vec<Class>),
    Subtraction(Box<[Class; 2]>),
}

impl Class {
    pub const WILDCARD: Self = Self::Test(|c| !matches!(c, '\n' | '\r'));

    /// `\s`, `\i`, `\c`, `\d` or `\w`, by its letter.
    pub fn multi_character(letter: char) -> Option<Self> {
        Some(match letter {
            's' => Self::Test(|c| matches!(c, ' ' | '\t' | '\n' | '\r')),
            'i' => Self::Test(|c| c == ':' || xml::is_name_start(c)),
            'c' => Self::Test(|c| c == ':' || xml::is_name_char(c)),
            'd' => Self::Category("Nd"),
            'w' => Self::Test(|c| !get_general_category(c).abbreviation().starts_with(['P', 'Z', 'C'])),
            _ => return None,
        })
    }

    /// What `\p{name}` stands for.
    pub fn property(name: &str) -> Option<Self> {
        static BLOCKS: LazyLock<Vec<(String, RangeInclusive<char>)>> = LazyLock::new(|| {
            // Every block starts at a multiple of 16.
            let starts = ('\0'..=char::MAX).step_by(16);
            let block = |start| {
                let block = find_unicode_block(start).filter(|block| block.start() == u32::from(start))?;
                Some((block.name().replace(' ', ""), start..=char::from_u32(block.end())?))
            };
            starts.filter_map(block).collect()
        });
        let Some(block) = name.strip_prefix("Is") else {
            return CATEGORIES.split(' ').find(|category| *category == name).map(Self::Category);
        };
        let block = RENAMED_BLOCKS.iter().find(|(old, _)| *old == block).map_or(block, |(_, new)| new);
        BLOCKS.iter().find(|(name, _)| name == block).map(|(_, range)| Self::Range(range.clone()))
    }

    pub fn contains(&self, c: char) -> bool {
        match self {
            Self::Range(range) => range.contains(&c),
            Self::Category(name) => get_general_category(c).abbreviation().starts_with(name),
            Self::Test(test) => test(c),
            Self::Complement(class) => !class.contains(c),
            Self::Union(classes) => classes.iter().any(|class| class.contains(c)),
            Self::Subtraction(pair) => pair[0].contains(c) && !pair[1].contains(c),
        }
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Complement(class) => class.size(),
            Self::Union(classes) => classes.iter().map(Self::size).sum(),
            Self::Subtraction(pair) => pair.iter().map(Self::size).sum(),
            _ => 1,
        }
    }
}
