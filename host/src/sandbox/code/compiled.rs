//! A module that is compiled and linked, and the checks that keep it from failing every request.

use bytesize::ByteSize;
use wasmtime::{ExternType, InstancePre, Linker, Module, ModuleExport, UnknownImportError};

use super::advice;
use crate::config::{Limits, ServerLimits};
use crate::report::Problem;
use crate::sandbox::imports::module::State;

pub struct Compiled {
    pub(in crate::sandbox) linked: InstancePre<State>,
    pub(in crate::sandbox) memory: Option<ModuleExport>,
    /// A reactor's set-up, which must run before any other export.
    pub(in crate::sandbox) initialize: Option<ModuleExport>,
    /// The bytes that its largest memory starts with.
    pub(in crate::sandbox) initial_memory: u64,
}

impl Compiled {
    pub(super) fn new(linker: &Linker<State>, module: &Module) -> Result<Self, Problem> {
        let linked = linker.instantiate_pre(module).map_err(|error| {
            let message = match error.downcast_ref::<UnknownImportError>() {
                Some(import) => {
                    let name = format!("{}::{}", import.module(), import.name());
                    format!("it imports `{}`, which the host lacks", name.escape_debug())
                }
                None => format!("{error:#}"),
            };
            Problem::error(message).help(advice::for_imports(module))
        })?;
        match module.get_export("memory") {
            Some(ExternType::Memory(memory)) if memory.is_shared() => {
                return Err(
                    Problem::error("its memory is shared").help(advice::for_imports(module))
                );
            }
            Some(ExternType::Memory(_)) => {}
            _ if module.imports().len() == 0 => {}
            _ => {
                return Err(Problem::error("it does not export its memory")
                    .help("WASI calls need a memory exported as `memory`"));
            }
        }
        // Now, so that the first request does not wait for it.
        module
            .initialize_copy_on_write_image()
            .map_err(|error| Problem::error(format!("cannot prepare its memory: {error:#}")))?;
        let pages = module.resources_required().max_initial_memory_size.unwrap_or(0);
        Ok(Self {
            linked,
            initial_memory: pages.saturating_mul(64 << 10),
            memory: module.get_export_index("memory"),
            initialize: runnable(module, "_initialize"),
        })
    }

    pub fn exports(&self, name: &str) -> bool {
        self.linked.module().get_export(name).is_some()
    }

    /// Finds an export that a request can start at.
    pub fn entry(&self, name: &str) -> Result<ModuleExport, Problem> {
        let module = self.linked.module();
        runnable(module, name).ok_or_else(|| {
            let fault = match module.get_export(name) {
                Some(_) => "is not a function without parameters and results",
                None => "is not exported",
            };
            let usable = module.exports().map(|export| export.name());
            let usable = usable.filter(|name| runnable(module, name).is_some()).take(10);
            let usable: Vec<_> = usable.map(|name| format!("`{}`", name.escape_debug())).collect();
            let help = match usable.as_slice() {
                [] => "build it as a program with a `main`, not as a library".into(),
                usable => format!("set `entrypoint` to one of {}", usable.join(", ")),
            };
            Problem::error(format!("the entry point `{}` {fault}", name.escape_debug())).help(help)
        })
    }

    /// Checks that an instance can so much as start within the limits.
    pub fn fits(&self, limits: &Limits, server: &ServerLimits) -> Result<(), Problem> {
        let needs = self.linked.module().resources_required();
        let memory = self.initial_memory;
        if memory > limits.max_memory {
            let (memory, limit) = (ByteSize(memory), ByteSize(limits.max_memory));
            return Err(Problem::error(format!("it starts with {memory} of memory, over {limit}"))
                .help("raise `max_memory`"));
        }
        let (elements, limit) = (needs.max_initial_table_size, server.max_table_elements as u64);
        if let Some(elements) = elements.filter(|elements| *elements > limit) {
            return Err(Problem::error(format!("its table has {elements} elements, over {limit}"))
                .help("raise `max_table_elements` under [server]"));
        }
        Ok(())
    }
}

fn runnable(module: &Module, name: &str) -> Option<ModuleExport> {
    let export = module.get_export(name)?;
    let function = export.func()?;
    module
        .get_export_index(name)
        .filter(|_| function.params().len() + function.results().len() == 0)
}
