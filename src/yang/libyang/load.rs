//! Makes a context, and compiles modules in it from texts in memory.

use std::ffi::{CString, c_char, c_void};
use std::ptr;

use yang2::context::ContextFlags;
use yang2::ffi;

use super::mirror::Mirror;
use super::{Context, Diagnostic, string};
use crate::yang::sources::{ImplementedModule, LoadError, Sources};

impl Context {
    pub fn compile(implement: &[ImplementedModule], sources: &Sources) -> Result<(Self, Mirror), LoadError> {
        let flags = ContextFlags::DISABLE_SEARCHDIRS
            | ContextFlags::from_bits_retain(ffi::LY_CTX_EXPLICIT_COMPILE as u16);
        let raw = yang2::context::Context::new(flags);
        let raw = raw.map_err(|error| LoadError::Module("libyang".into(), error.to_string()))?.into_raw();
        let mut context = Self { raw, nodes: Vec::new() };

        // A fault in a module gives a chain of errors, of which the first says the most.
        let mut keep_all = ffi::LY_LOSTORE;
        // SAFETY: `sources` and `keep_all` outlive their use, as both are withdrawn below. The context is
        // not changed after that, so what `Mirror::read` finds stays as it is.
        unsafe {
            ffi::ly_ctx_set_module_imp_clb(raw, Some(provide), ptr::from_ref(sources).cast_mut().cast());
            let options = ffi::ly_temp_log_options(&mut keep_all);
            let loaded = context.load_all(implement, sources);
            ffi::ly_temp_log_options(options);
            ffi::ly_ctx_set_module_imp_clb(raw, None, ptr::null_mut());
            let mirror = Mirror::read(raw, &loaded?, sources, &mut context.nodes);
            Ok((context, mirror))
        }
    }

    fn load_all(
        &self,
        implement: &[ImplementedModule],
        sources: &Sources,
    ) -> Result<Vec<*const ffi::lys_module>, LoadError> {
        let mut loaded = Vec::new();
        for module in implement {
            loaded.push(self.load(module.name, module.features, sources)?);
        }
        // All at once, since a deviation may take away what would not compile alone.
        self.finish("the agent's modules")?;
        for source in sources.0.iter().filter(|source| source.vendor) {
            loaded.push(self.load(&source.name, &["*"], sources)?);
        }
        self.finish("the modules in the YANG folder")?;
        Ok(loaded)
    }

    fn load(
        &self,
        name: &str,
        features: &[&str],
        sources: &Sources,
    ) -> Result<*const ffi::lys_module, LoadError> {
        let c_string = |text: &str| CString::new(text).unwrap_or_default();
        let features: Vec<_> = features.iter().copied().map(c_string).collect();
        let mut pointers: Vec<_> =
            features.iter().map(|feature| feature.as_ptr()).chain([ptr::null()]).collect();
        // SAFETY: every string ends in a NUL, and the list of features in a null.
        let module = unsafe {
            ffi::ly_ctx_load_module(self.raw, c_string(name).as_ptr(), ptr::null(), pointers.as_mut_ptr())
        };
        if module.is_null() {
            return Err(
                self.load_error(&sources.find(name, None).map_or(name.into(), |source| source.label()))
            );
        }
        Ok(module)
    }

    fn finish(&self, what: &str) -> Result<(), LoadError> {
        // SAFETY: the context is ours alone.
        if unsafe { ffi::ly_ctx_compile(self.raw) } != ffi::LY_ERR::LY_SUCCESS {
            return Err(self.load_error(what));
        }
        self.take_diagnostics();
        Ok(())
    }

    fn load_error(&self, what: &str) -> LoadError {
        let describe = |Diagnostic { message, path, line, .. }| match (path, line) {
            (_, 1..) => format!("line {line}: {message}"),
            (Some(path), 0) => format!("{path}: {message}"),
            (None, 0) => message,
        };
        let causes: Vec<_> = self.take_diagnostics().into_iter().map(describe).collect();
        LoadError::Module(what.to_owned(), causes.join(" "))
    }
}

/// libyang's way to ask for the text of a module or submodule.
unsafe extern "C" fn provide(
    module: *const c_char,
    module_revision: *const c_char,
    submodule: *const c_char,
    submodule_revision: *const c_char,
    sources: *mut c_void,
    format: *mut ffi::LYS_INFORMAT::Type,
    text: *mut *const c_char,
    free: *mut ffi::ly_module_imp_data_free_clb,
) -> ffi::LY_ERR::Type {
    let (name, revision) =
        if submodule.is_null() { (module, module_revision) } else { (submodule, submodule_revision) };
    // SAFETY: libyang passes C strings and places for the answer; `sources` is what `compile` gave it.
    unsafe {
        let sources = &*sources.cast::<Sources>();
        let source = sources.find(&string(name).unwrap_or_default(), string(revision).as_deref());
        let Some(found) = source.and_then(|source| CString::new(&*source.text.for_compiling()).ok()) else {
            return ffi::LY_ERR::LY_ENOTFOUND;
        };
        *format = ffi::LYS_INFORMAT::LYS_IN_YANG;
        *text = found.into_raw();
        *free = Some(release);
    }
    ffi::LY_ERR::LY_SUCCESS
}

unsafe extern "C" fn release(text: *mut c_void, _: *mut c_void) {
    // SAFETY: libyang hands back, once, what `provide` made.
    drop(unsafe { CString::from_raw(text.cast()) });
}
