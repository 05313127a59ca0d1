//! Lets ethrex and alloy's assembly Keccak be linked into one program.

fn main() {
    // ethrex-crypto and sha3-asm each hold Cryptogams' Keccak, and both export its permutation as
    // `KeccakF1600`. The function is the same, so either definition serves both.
    println!("cargo::rustc-link-arg-benches=-Wl,--allow-multiple-definition");
    println!("cargo::rerun-if-changed=build.rs");
}
