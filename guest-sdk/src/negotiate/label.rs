//! The headers that tell clients and caches what was chosen.

use super::Subject;
use super::syntax::{self, Item};
use crate::Response;

pub(super) fn apply(mut res: Response, subject: Subject, offer: &str) -> Response {
    vary(&mut res, subject.header());
    // A branch's plain "not found" is not the HTML or the gzip that was offered.
    if !res.status().is_success() {
        return res;
    }
    let own_type = res.header("content-type").map(Item::new);
    match subject {
        Subject::MediaType => {
            let media_type = with_own_charset(offer, own_type);
            res.set_header("content-type", media_type);
        }
        Subject::Charset => {
            if let Some(own_type) = own_type.map(|own| own.without("charset")) {
                res.set_header("content-type", format!("{own_type}; charset={offer}"));
            }
        }
        Subject::Language => res.set_header("content-language", offer),
        Subject::Encoding if Item::new(offer).is("identity") => {}
        Subject::Encoding => res.set_header("content-encoding", offer),
    }
    res
}

/// The branch knows how its text is encoded, so its charset stays unless the offer names one.
fn with_own_charset(offer: &str, own_type: Option<Item<'_>>) -> String {
    let offered = Item::new(offer);
    let is_text = Item::new("text/*").covers(offered).is_some();
    let own_type = own_type.filter(|own| is_text || own.is(offered.name));
    match (offered.parameter("charset"), own_type.and_then(|own| own.parameter("charset"))) {
        (None, Some(charset)) => format!("{offer}; charset={charset}"),
        _ => offer.to_owned(),
    }
}

fn vary(res: &mut Response, header: &str) {
    let values = res.headers().get_all("vary").iter().filter_map(|value| value.to_str().ok());
    let mut names: Vec<_> = values.flat_map(|value| syntax::split(value, ',')).collect();
    if !names.iter().any(|name| *name == "*" || name.eq_ignore_ascii_case(header)) {
        names.push(header);
        let names = names.join(", ");
        res.set_header("vary", names);
    }
}
