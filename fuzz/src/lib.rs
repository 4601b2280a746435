//! The fuzz targets, for the parsers and state machines of the gateway and the firmware.

pub mod targets {
    pub mod archive;
    pub mod backup;
    pub mod can_logs;
    pub mod config;
    pub mod devicenet;
    pub mod modbus;
    pub mod mqtt;
    pub mod opcua;
    pub mod registers;
    pub mod sheets;
    pub mod slcan;
    pub mod time;
}

mod files;
