use crate::name::Matching;

/// Which roles imply which others.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Hierarchy {
    senior_and_junior: Vec<(String, String)>,
}

impl Hierarchy {
    pub(crate) fn is_empty(&self) -> bool {
        self.senior_and_junior.is_empty()
    }

    pub(crate) fn add(&mut self, senior: &str, junior: &str) {
        self.senior_and_junior.push((senior.into(), junior.into()));
    }

    /// Every role below any of `roles`, at any depth, once each. Cycles are harmless.
    pub(crate) fn below<'r>(
        &self,
        roles: impl Iterator<Item = &'r str>,
        matching: Matching,
    ) -> Vec<&str> {
        let mut found = Vec::new();
        roles.for_each(|role| self.add_juniors(role, matching, &mut found));
        let mut visited = 0;
        while let Some(junior) = found.get(visited) {
            self.add_juniors(junior, matching, &mut found);
            visited += 1;
        }
        found
    }

    fn add_juniors<'a>(&'a self, role: &str, matching: Matching, found: &mut Vec<&'a str>) {
        for (senior, junior) in &self.senior_and_junior {
            if matching.same(senior, role) && !found.contains(&junior.as_str()) {
                found.push(junior);
            }
        }
    }
}
