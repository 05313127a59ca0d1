//! State roots, against published ones and a naive trie.
