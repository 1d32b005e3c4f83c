//! A JSON reply that serde writes directly. poem-openapi's own builds a tree first, which is
//! slower and sorts the fields.

use poem::{IntoResponse, Response};
use poem_openapi::{
    ApiResponse, payload,
    registry::{MetaResponses, Registry},
    types::ToJSON,
};
use serde::Serialize;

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

    fn register(registry: &mut Registry) {
        T::register(registry);
    }
}
