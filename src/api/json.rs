//! JSON replies.

use poem::{IntoResponse, Response};
use poem_openapi::{
    ApiResponse, payload,
    registry::{MetaResponses, MetaSchemaRef::Inline, Registry},
    types::ToJSON,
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
