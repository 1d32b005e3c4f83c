//! Puts outside text into filters, which `postgrest` neither quotes nor keeps short.

/// Gateways refuse URLs from about 16 KB. This leaves room for the rest of the query and the headers.
const MAX_LIST_BYTES: usize = 6000;

/// The values, quoted, in as many lists as it takes for each to fit in a URL.
pub fn in_lists(values: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<Vec<String>> {
    let mut lists: Vec<Vec<String>> = Vec::new();
    let mut room = 0;
    for value in values {
        let quoted = format!("\"{}\"", value.as_ref().replace('\\', "\\\\").replace('"', "\\\""));
        let cost = url::form_urlencoded::byte_serialize(quoted.as_bytes()).map(str::len).sum::<usize>() + "%2C".len();
        match lists.last_mut() {
            Some(list) if cost <= room => list.push(quoted),
            _ => {
                lists.push(vec![quoted]);
                room = MAX_LIST_BYTES;
            }
        }
        room = room.saturating_sub(cost);
    }
    lists
}

#[cfg(test)]
mod tests {
    use super::in_lists;

    #[test]
    fn values_are_quoted_and_long_lists_split() {
        assert_eq!(in_lists([r#"a,"b")\"#, "null"]), [[r#""a,\"b\")\\""#, r#""null""#]]);
        // Each takes 600 bytes once encoded, and 9 for its quotes and comma.
        let lengths: Vec<_> = in_lists(vec!["é".repeat(100); 20]).iter().map(Vec::len).collect();
        assert_eq!(lengths, [9, 9, 2]);
    }
}
