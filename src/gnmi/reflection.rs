//! gRPC's server reflection, by which a client learns the service without a .proto file.

use super::call::Call;
use super::status::{Code, Status};

#[allow(clippy::enum_variant_names)]
mod proto {
    include!(concat!(env!("OUT_DIR"), "/reflection.rs"));
}

pub(super) use proto::ServerReflectionRequest as Request;
use proto::server_reflection_request::MessageRequest;
use proto::server_reflection_response::MessageResponse;

const DESCRIPTOR: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/gnmi.descriptor"));
/// The full name of all that it describes, one on each line.
const SYMBOLS: &str = include_str!(concat!(env!("OUT_DIR"), "/gnmi.symbols"));

pub(super) fn serve(call: &mut Call) -> Result<(), Status> {
    while let Some(request) = call.next_message()? {
        call.send_message(&answer(request))?;
    }
    Ok(())
}

pub(super) fn answer(request: Request) -> proto::ServerReflectionResponse {
    let is_known = |symbol: &str| SYMBOLS.lines().any(|known| known == symbol);
    let file = || {
        let file_descriptor_proto = vec![DESCRIPTOR.to_vec()];
        MessageResponse::FileDescriptorResponse(proto::FileDescriptorResponse { file_descriptor_proto })
    };
    let response = match &request.message_request {
        Some(MessageRequest::ListServices(_)) => {
            let service = vec![proto::ServiceResponse { name: "gnmi.gNMI".to_owned() }];
            MessageResponse::ListServicesResponse(proto::ListServiceResponse { service })
        }
        Some(MessageRequest::FileByFilename(name)) if name == "gnmi.proto" => file(),
        Some(MessageRequest::FileContainingSymbol(symbol)) if is_known(symbol) => file(),
        Some(MessageRequest::AllExtensionNumbersOfType(name)) if is_known(name) => {
            let base_type_name = name.clone();
            MessageResponse::AllExtensionNumbersResponse(proto::ExtensionNumberResponse { base_type_name })
        }
        _ => MessageResponse::ErrorResponse(proto::ErrorResponse {
            error_code: Code::NotFound as i32,
            error_message: "the agent describes only gnmi.proto".to_owned(),
        }),
    };
    proto::ServerReflectionResponse {
        valid_host: request.host.clone(),
        original_request: Some(request),
        message_response: Some(response),
    }
}
