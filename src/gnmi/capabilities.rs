//! The Capabilities RPC (Section 3.2).

use prost::Message;

use super::proto::{CapabilityRequest, CapabilityResponse, ModelData};
use super::request::{Context, ENCODINGS, refuse_extensions};
use super::status::Status;

const VERSION: &str = "0.10.0";

pub(super) fn answer(context: Context<'_>, request: CapabilityRequest) -> Result<Vec<u8>, Status> {
    refuse_extensions(&request.extension)?;
    let modules = context.datastore.schema.modules.iter().filter(|module| module.implemented);
    let models = modules.map(|module| ModelData {
        name: module.name.clone(),
        organization: module.organization.clone(),
        version: module.revision.clone().unwrap_or_default(),
    });
    let response = CapabilityResponse {
        supported_models: models.collect(),
        supported_encodings: ENCODINGS.map(i32::from).into(),
        g_nmi_version: VERSION.to_owned(),
    };
    Ok(response.encode_to_vec())
}
