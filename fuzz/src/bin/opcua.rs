#![no_main]

// libFuzzer's hook would end the run at a panic of the library that the proxy catches. Any other panic still ends it.
libfuzzer_sys::fuzz_target!(init: drop(std::panic::take_hook()), |input: &[u8]| encgate_fuzz::targets::opcua::check(input));
