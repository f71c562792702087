//! Decides which characters of somebody else's text are safe to print. The status page has the same rules in `dom.js`.

const IDEOGRAPHIC_SPACE: char = '\u{3000}';
const NON_JOINER: char = '\u{200c}';
const JOINER: char = '\u{200d}';

/// Replaces each character that could control a terminal, or make two names look alike, with what `escape` gives.
pub(super) fn escaped(text: &str, escape: impl Fn(char) -> String) -> String {
    let mut safe = String::with_capacity(text.len());
    let mut characters = text.chars().peekable();
    let mut before = ' ';
    while let Some(character) = characters.next() {
        let after = characters.peek().copied().unwrap_or(' ');
        if is_plain(character) || is_spelling(before, character, after) {
            safe.push(character);
        } else {
            safe.push_str(&escape(character));
        }
        before = character;
    }
    safe
}

/// Whether a character is safe to print: it is not a control character, is visible, and does not change the text's
/// direction.
fn is_plain(character: char) -> bool {
    if character.is_ascii() {
        return !character.is_ascii_control();
    }
    // `escape_debug` escapes exactly the unsafe characters. It would also escape a leading accent or vowel sign, so put
    // a letter first.
    String::from_iter(['a', character]).escape_debug().count() == 2
}

/// Whether an invisible character stands where a script needs it, and where a reader sees its effect. The rules for
/// the joiners follow RFC 5892, appendix A, and add the joiner that ends a Persian abbreviation.
fn is_spelling(before: char, character: char, after: char) -> bool {
    match character {
        IDEOGRAPHIC_SPACE => {
            let sides = [before, after];
            sides.into_iter().any(is_east_asian)
                && sides.into_iter().all(|side| is_east_asian(side) || side.is_ascii_alphanumeric())
        }
        NON_JOINER => is_virama(before) || joins_next(before) && joins_previous(after),
        JOINER => is_virama(before) || joins_next(before) && matches!(after, ' ' | '.'),
        _ => false,
    }
}

/// Kana, ideographs, Hangul syllables, and the punctuation and full-width forms that go with them.
fn is_east_asian(character: char) -> bool {
    matches!(u32::from(character), 0x3001..=0x30ff | 0x3400..=0x9fff | 0xac00..=0xd7a3 | 0xf900..=0xfaff
        | 0xff01..=0xff9f | 0x20000..=0x323af)
}

/// The sign that takes the vowel from a consonant, in the scripts of India and Sri Lanka.
fn is_virama(character: char) -> bool {
    matches!(u32::from(character), 0x94d | 0x9cd | 0xa4d | 0xacd | 0xb4d | 0xbcd | 0xc4d | 0xccd | 0xd4d | 0xdca)
}

/// A letter of the Arabic script that joins the letter after it.
fn joins_next(character: char) -> bool {
    matches!(u32::from(character), 0x626 | 0x628 | 0x62a..=0x62e | 0x633..=0x63f | 0x641..=0x647 | 0x649 | 0x64a
        | 0x678..=0x687 | 0x69a..=0x6bf | 0x6c1 | 0x6c2 | 0x6cc | 0x6ce | 0x6d0 | 0x6d1)
}

/// A letter of the Arabic script that joins the letter before it.
fn joins_previous(character: char) -> bool {
    matches!(u32::from(character), 0x622..=0x63f | 0x641..=0x64a | 0x671..=0x673 | 0x675..=0x6d3 | 0x6d5)
}
