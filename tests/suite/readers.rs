//! Readers that cannot write, or share no process numbers with the writer.
