use crate::name::Matching;

/// Which roles bring which others with them.
#[derive(Debug, Clone, Default)]
pub(crate) struct Hierarchy {
    senior_and_junior: Vec<(String, String)>,
}

impl Hierarchy {
    pub(crate) fn add(&mut self, senior: &str, junior: &str) {
        self.senior_and_junior.push((senior.into(), junior.into()));
    }

    /// Every role below `role`, at any depth, once each. Cycles are harmless.
    pub(crate) fn below<'a>(&'a self, role: &str, matching: Matching) -> Vec<&'a str> {
        let mut found: Vec<&'a str> = Vec::new();
        let mut next = Some(role);
        let mut visited = 0;
        while let Some(current) = next {
            for (senior, junior) in &self.senior_and_junior {
                if matching.same(senior, current) && !found.contains(&junior.as_str()) {
                    found.push(junior);
                }
            }
            next = found.get(visited).copied();
            visited += 1;
        }
        found
    }
}
