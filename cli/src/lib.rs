//! graphcube
