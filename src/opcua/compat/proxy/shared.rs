//! What all connections share.

use std::net::SocketAddr;
use std::sync::Arc;

use opcua::core::comms::secure_channel::{Role, SecureChannel};
use opcua::crypto::CertificateStore;
use opcua::nodes::DefaultTypeTree;
use opcua::server::ServerHandle;
use opcua::server::node_manager::memory::CoreNodeManager;
use opcua::sync::RwLock;
use opcua::types::{BrowseDirection, ContextOwned, DecodingOptions, NodeId, ObjectId};
use parking_lot::Mutex;

use super::accounts::SharedAccounts;
use super::decoding::bounded_context;
use crate::hub::Hub;
use crate::opcua::compat::login_address::LoginAddress;
use crate::opcua::compat::rejected_certificates::RejectedCertificates;
use crate::opcua::limits::MAX_MESSAGE_BYTES;
use crate::opcua::space::ids;

/// No node of an encoder or of encgate's types has more.
const MAX_OWN_REFERENCES: usize = 64;

pub struct Shared {
    /// The limits with which the library reads a request. They are tighter than those for its responses.
    pub request_context: ContextOwned,
    pub server: ServerHandle,
    pub library_address: SocketAddr,
    /// The URL that the library advertises.
    pub url: String,
    /// Whether each client is told the URL that it came by. A configured `hostname` is advertised to everyone.
    pub rewrites_url: bool,
    pub accounts: SharedAccounts,
    /// Held from decoding a request until its response is recorded, so that the accounts agree with the library, and
    /// only one request at a time takes memory in its decoded form. It is taken before `accounts`.
    pub request_lock: tokio::sync::Mutex<()>,
    pub login_address: LoginAddress,
    pub rejected: Mutex<RejectedCertificates>,
    pub hub: Arc<Hub>,
}

impl Shared {
    /// A channel that is not open yet, with the server's certificate and key.
    pub fn secure_channel(&self, role: Role) -> SecureChannel {
        let info = self.server.info();
        let options = match role {
            // The library's responses hold longer arrays and strings than it accepts.
            Role::Client => DecodingOptions {
                max_string_length: MAX_MESSAGE_BYTES,
                max_byte_string_length: MAX_MESSAGE_BYTES,
                max_array_length: MAX_MESSAGE_BYTES,
                ..info.decoding_options()
            },
            _ => info.decoding_options(),
        };
        let context = bounded_context(options);
        // This store finds no key, which spares parsing it for each connection.
        let store = CertificateStore::new(&info.config.pki_dir);
        let mut channel = SecureChannel::new(Arc::new(RwLock::new(store)), role, Arc::new(RwLock::new(context)));
        channel.set_cert(info.server_certificate.clone());
        channel.set_private_key(info.server_pkey.clone());
        channel
    }

    /// At least the number of a node's references, all of which a continuation point may hold.
    pub fn count_references(&self, node: &NodeId) -> usize {
        let tree = self.server.type_tree().read();
        let tree: &DefaultTypeTree = &tree;
        let standard = self.server.node_managers().get_of_type::<CoreNodeManager>().map_or(0, |core| {
            let space = core.address_space().read();
            space.find_references(node, None::<(NodeId, bool)>, tree, BrowseDirection::Both).count()
        });
        let lists_encoders = *node == ids::DEVICE_SET || *node == ObjectId::Server;
        standard + MAX_OWN_REFERENCES + if lists_encoders { self.hub.channels().len() } else { 0 }
    }
}
