//! NLM and NSM on a simulated group of two copies and a witness, with clients that have lock managers of their own.

mod faults;
mod group;
mod machine;
mod mixed;
mod parsers;
mod rules;
mod waiting;
