use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::Pattern;

#[test]
fn a_pattern_means_what_xml_schema_says() {
    for (pattern, matching, other) in [
        ("", "", "a"),
        ("a|bc", "bc", "abc"),
        ("^a$", "^a$", "a"),
        (".+", "é-", "a\r"),
        ("[^a^]", "b", "^"),
        ("[a&&b~~]+", "a&b~", "c"),
        (r"[\]\-x-z]{2,3}", "]-y", "]-yy"),
        ("[-a][a-]", "--", "ab"),
        (r"\d+\.\D", "1٢.x", "12.3"),
        (r"\s\S", "\t\u{c}", " \r"),
        (r"\w+", "aé1+~", "a_"),
        (r"\w", "é", "—"),
        (r"[\W\d]+", "_-[1{", "+"),
        (r"\i\c*", "_a-1.:", "1a"),
        (r"\I\C", "1 ", "a "),
        (r"\p{Lu}\p{L}\P{N}", "Éß-", "éß-"),
        (r"\p{IsBasicLatin}\p{IsGreek}\p{IsLatin-1Supplement}", "aλé", "aλe"),
        (r"\p{IsPrivateUse}", "\u{e000}", "a"),
        ("[a-z-[aeiou]]+", "xyz", "xaz"),
        ("[^a-c-[x-[x]]]", "x", "b"),
        ("(ab)*c?", "abab", "aba"),
        ("(a*)*b{2,}", "aabbb", "aab"),
        (".{0,100}", "a", "\n"),
        // RFC 7950, Section 10.2.1.1.
        (r"\d{1,3}\.\d{1,3}\.\d{1,3}", "1.22.333", "1.22.3333"),
    ] {
        let compiled = Pattern::parse(pattern).unwrap();
        assert!(compiled.matches(matching) && !compiled.matches(other), "{pattern}");
    }
}

#[test]
fn a_pattern_that_is_wrong_or_too_large_is_refused() {
    let deep = format!("{}a{}", "(".repeat(17), ")".repeat(17));
    for (text, cause) in [
        ("a)(b", "closes nothing"),
        ("(a", "never closed"),
        ("[a", "never closed"),
        ("[]a]", "a class is empty"),
        ("[z-a]", "a range goes"),
        (r"[\d-z]", "a range goes"),
        ("[[:alpha:]]", "a class inside a class"),
        ("[a-[b]c]", "the end of its class"),
        ("a\\", "ends in a backslash"),
        ("(?i)a", "no \"(?\""),
        (r"\p{Latin}", "a category or a block"),
        (r"\bx", "no \"\\b\""),
        (r"(a)\1", "no \"\\1\""),
        ("*a", "nothing to repeat"),
        ("a+?", "nothing to repeat"),
        ("a{2,1}", "with n up to m"),
        ("a{,1}", "with n up to m"),
        ("(a{100}){100}", "more than 4096 parts"),
        ("(){99999999999}", "more than 4096 parts"),
        (&deep, "nested more than 16 deep"),
    ] {
        let message = Pattern::parse(text).err().unwrap();
        assert!(message.contains(cause), "{text}: {message}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7950), ..ProptestConfig::default() })]

    #[test]
    fn it_agrees_with_another_engine_where_their_languages_do(
        pattern in r"(([ab.]|\[\^?[ab]\]|\([ab]?[|ab]?[ab]\*?\))([?*+]|\{[01](,[23]?)?\})?\|?){0,4}",
        texts in prop::collection::vec("[abc]{0,4}", 30),
    ) {
        let ours = Pattern::parse(&pattern).unwrap();
        let other = regex_lite::Regex::new(&format!("^(?:{pattern})$")).unwrap();
        for text in texts {
            prop_assert_eq!(ours.matches(&text), other.is_match(&text), "{}", text);
        }
    }
}
