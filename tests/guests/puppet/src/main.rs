//! Follows its steps as a CGI program.

#[cfg(target_env = "p2")]
mod steps;

fn main() {
    #[cfg(target_env = "p2")]
    {
        let mut stdout = wasip2::cli::stdout::get_stdout();
        steps::follow(&mut wasip2::cli::stdin::get_stdin(), &mut stdout, |_, step| {
            panic!("{step}")
        });
    }
}
