//! Packs notifications that follow each other.
//!
//! Those of one kind differ in little but their numbers. So the numbers are taken out of the text, and each is stored
//! as a repeat where it is one. What is left of the text is deflated to almost nothing.

use std::fmt::Write;

use chrono::DateTime;

use super::{Class, Record};
use crate::compact::{Reader, Writer};

/// These stand for a number and for the end of a record. UTF-8 has neither byte.
const NUMBER: u8 = 0xff;
const END: u8 = 0xfe;

/// The most digits that are taken as one number.
const MAX_DIGITS: usize = 18;

/// A number can repeat one of the latest `1 << REPEAT_BITS` of its own record.
const REPEAT_BITS: u32 = 7;

/// More than the largest notification and the rest of its chunk.
const MAX_TEXT_BYTES: usize = 64 << 20;

pub(super) fn pack(records: &[Record]) -> Vec<u8> {
    let (mut text, mut out) = (Vec::new(), Writer::default());
    let (mut number, mut micros, mut previous) = (0, 0, Vec::new());
    for record in records {
        out.relative(record.number as i64, std::mem::replace(&mut number, record.number as i64) + 1);
        let time = record.time.timestamp_micros();
        out.relative(time, std::mem::replace(&mut micros, time));
        let values = take_numbers(record.xml.as_bytes(), &mut text);
        for (index, value) in values.iter().enumerate() {
            let is_unchanged = previous.get(index) == Some(value);
            out.put(&is_unchanged);
            if !is_unchanged {
                let back = values[..index].iter().rev().take(1 << REPEAT_BITS).position(|it| it == value);
                match back {
                    Some(back) => out.put(&true).bits(back as u64, REPEAT_BITS),
                    None => _ = out.put(&false).put(value),
                }
            }
        }
        previous = values;
    }
    let text = miniz_oxide::deflate::compress_to_vec(&text, 6);
    [&(text.len() as u32).to_le_bytes()[..], &text, &out.finish()].concat()
}

/// Nothing if it is damaged.
pub(super) fn unpack(chunk: &[u8], class: Class) -> Option<Vec<Record>> {
    let (length, rest) = chunk.split_first_chunk()?;
    let (text, numbers) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    let text = miniz_oxide::inflate::decompress_to_vec_with_limit(text, MAX_TEXT_BYTES).ok()?;
    let input = &mut Reader::new(numbers);
    let (mut number, mut micros, mut previous) = (0i64, 0, Vec::new());
    let mut records = Vec::new();
    for text in text.strip_suffix(&[END])?.split(|&byte| byte == END) {
        number = input.relative(number.wrapping_add(1))?;
        micros = input.relative(micros)?;
        let (mut xml, mut values) = (String::new(), Vec::<u64>::new());
        for (index, part) in text.split(|&byte| byte == NUMBER).enumerate() {
            if let Some(index) = index.checked_sub(1) {
                let value = if input.take()? {
                    *previous.get(index)?
                } else if input.take()? {
                    *values.iter().nth_back(input.bits(REPEAT_BITS)? as usize)?
                } else {
                    input.take()?
                };
                values.push(value);
                write!(xml, "{value}").ok()?;
            }
            xml += str::from_utf8(part).ok()?;
        }
        previous = values;
        let time = DateTime::from_timestamp_micros(micros)?;
        records.push(Record { number: number as u64, time, class, xml });
    }
    Some(records)
}

/// Appends `xml` to `text` with a mark for each number. A leading zero stays in the text, so that each number of two
/// records has the same place among the others.
fn take_numbers(mut xml: &[u8], text: &mut Vec<u8>) -> Vec<u64> {
    let mut values = Vec::new();
    while let Some(start) = xml.iter().position(u8::is_ascii_digit) {
        let digits = xml[start..].iter().take(MAX_DIGITS).take_while(|byte| byte.is_ascii_digit()).count();
        let end = start + digits;
        let zeros = xml[start..end - 1].iter().take_while(|&&digit| digit == b'0').count();
        text.extend(&xml[..start + zeros]);
        text.push(NUMBER);
        values.push(xml[start..end].iter().fold(0, |value, digit| value * 10 + u64::from(digit - b'0')));
        xml = &xml[end..];
    }
    text.extend(xml);
    text.push(END);
    values
}

/// Any bytes as a chunk, and as the text of two notifications.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    _ = unpack(input, Class::Other);
    let text = String::from_utf8_lossy(input);
    let record = |number, xml| Record { number, time: DateTime::UNIX_EPOCH, class: Class::Other, xml };
    let records = [record(7, text.to_string()), record(9, text.replace('1', "2"))];
    assert_eq!(unpack(&pack(&records), Class::Other).as_deref(), Some(&records[..]));
}

#[cfg(test)]
mod tests {
    #[test]
    fn any_text_comes_back_as_it_was() {
        for text in
            ["", "0", "<a>007</a>-0.050 é 1 1 12", "000", "123456789012345678901234567890123456789", "1é"]
        {
            super::fuzz(text.as_bytes());
        }
    }
}
