//! JSON bodies that poem-openapi lacks.

use poem::{IntoResponse, Request, RequestBody, Response};
use poem_openapi::{
    ApiExtractor, ApiExtractorType, ApiResponse, ExtractParamOptions, payload,
    registry::{MetaRequest, MetaResponses, MetaSchemaRef::Inline, Registry},
    types::{ParseFromJSON, ToJSON},
};
use serde::Serialize;

/// A reply that serde writes directly. poem-openapi's own builds a tree first, which is slower and sorts the fields.
pub struct Json<T>(pub T);

impl<T: Serialize + Send> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        poem::web::Json(self.0).into_response()
    }
}

impl<T: ToJSON> ApiResponse for Json<T> {
    fn meta() -> MetaResponses {
        let mut meta = payload::Json::<T>::meta();
        meta.responses[0].description = "Success.";
        meta
    }

    /// A reply has every nullable field, which poem-openapi would document as optional.
    fn register(registry: &mut Registry) {
        let mut own = Registry::new();
        T::register(&mut own);
        for schema in own.schemas.values_mut() {
            let nullable = schema.properties.iter().filter(|(_, it)| matches!(it, Inline(it) if it.nullable));
            schema.required.extend(nullable.map(|(name, _)| name));
        }
        registry.schemas.extend(own.schemas);
    }
}

/// A request's body in which every field is optional, and which may be left out too.
pub struct Optional<T>(pub T);

impl<'a, T: ParseFromJSON + Default> ApiExtractor<'a> for Optional<T> {
    const TYPES: &'static [ApiExtractorType] = &[ApiExtractorType::RequestObject];
    type ParamType = ();
    type ParamRawType = ();

    fn register(registry: &mut Registry) {
        T::register(registry);
    }

    fn request_meta() -> Option<MetaRequest> {
        <payload::Json<T>>::request_meta().map(|meta| MetaRequest { required: false, ..meta })
    }

    async fn from_request(
        request: &'a Request,
        body: &mut RequestBody,
        options: ExtractParamOptions<()>,
    ) -> poem::Result<Self> {
        let bytes = body.take()?.into_vec().await?;
        if bytes.is_empty() {
            return Ok(Self(T::default()));
        }
        let parsed =
            <payload::Json<T> as ApiExtractor>::from_request(request, &mut RequestBody::new(bytes.into()), options)
                .await?;
        Ok(Self(parsed.0))
    }
}
