//! Files that leave something out, or spell it their own way.
