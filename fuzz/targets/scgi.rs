//! The head of an SCGI request. The input is its variables, as `NAME=VALUE` and a NUL each.

#![no_main]

#[path = "../../host/src/gateway/netstring.rs"]
mod netstring;
#[allow(dead_code, reason = "part of it is for the rest of the host")]
#[path = "../../host/src/strings.rs"]
mod strings;

libfuzzer_sys::fuzz_target!(|input: &str| {
    let (mut variables, mut expected) =
        (strings::Strings::default(), vec!["CONTENT_LENGTH", "27", "SCGI", "1"]);
    for variable in input.split('\0') {
        variables.push([variable]);
        let pair = variable.split_once('=').filter(|(name, _)| *name != "CONTENT_LENGTH");
        expected.extend(pair.into_iter().flat_map(<[&str; 2]>::from));
    }
    let head = String::from_utf8(netstring::of(&variables, 27)).unwrap();
    let (length, rest) = head.split_once(':').unwrap();
    let (fields, end) = rest.split_at(length.parse().unwrap());
    assert_eq!((Vec::from_iter(fields.split_terminator('\0')), end), (expected, ","));
});
