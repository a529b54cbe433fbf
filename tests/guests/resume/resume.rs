//! Reads its request from deep in a recursion, then prints all that it held meanwhile.

use std::collections::BTreeMap;
use std::io::Read;

fn descend(depth: u32, squares: &BTreeMap<u32, u64>, read: &dyn Fn() -> f64) -> f64 {
    let own = std::hint::black_box(squares[&depth] as f64).sqrt() / 7.0;
    let below = if depth == 0 { read() } else { descend(depth - 1, squares, read) };
    println!("{depth} {}", own + below);
    own * below + 1.0
}

fn main() {
    let squares = (0..1000).map(|number| (number, u64::from(number).pow(2))).collect();
    println!("Content-Type: text/plain\n");
    descend(30, &squares, &|| {
        let mut request = Vec::new();
        std::io::stdin().read_to_end(&mut request).unwrap();
        request.pop().unwrap().into()
    });
}
