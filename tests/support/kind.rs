//! Runs one test on core modules, and on both kinds of component.

use std::cell::Cell;
use std::sync::LazyLock;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Module,
    Command,
    Handler,
}

thread_local!(static CURRENT: Cell<Kind> = const { Cell::new(Kind::Module) });

impl Kind {
    /// What the guests of this test's sites are.
    pub fn current() -> Self {
        CURRENT.get()
    }

    pub fn choose(self) {
        CURRENT.set(self);
    }

    pub fn puppet(self) -> Option<&'static [u8]> {
        static BUILT: LazyLock<[Vec<u8>; 2]> = LazyLock::new(|| {
            let built = xtask::guests::build("puppet", "wasm32-wasip2").unwrap();
            ["puppet-command.wasm", "puppet.wasm"]
                .map(|name| std::fs::read(built.with_file_name(name)).unwrap())
        });
        match self {
            Self::Module => None,
            Self::Command => Some(&BUILT[0]),
            Self::Handler => Some(&BUILT[1]),
        }
    }
}

/// Runs the named tests again with components for guests, of both kinds or of the one given.
macro_rules! also_for_components {
    ($module:ident as $kind:ident: $($test:ident),+ $(,)?) => {
        mod $module {
            $(#[test]
            fn $test() {
                $crate::support::Kind::$kind.choose();
                super::$test();
            })+
        }
    };
    ($($test:ident),+ $(,)?) => {
        $crate::support::also_for_components!(command as Command: $($test),+);
        $crate::support::also_for_components!(handler as Handler: $($test),+);
    };
}
pub(crate) use also_for_components;
