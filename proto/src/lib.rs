//! The messages of `operators.proto` and `jobs.proto`. Internal to graphcube.

#![expect(clippy::allow_attributes, reason = "the code is generated")]

tonic::include_proto!("graphcube");
