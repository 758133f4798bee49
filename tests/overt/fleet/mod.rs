//! Many instances: behind a balancer, on one database, and as they are deployed.

mod balanced;
mod deploy;
mod postgres;
