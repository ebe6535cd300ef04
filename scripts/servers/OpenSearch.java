// Runs an OpenSearch node from its Maven jars, which lack the distribution's launcher.

import java.nio.file.Path;
import java.util.List;
import java.util.Map;
import org.opensearch.common.settings.Settings;
import org.opensearch.node.InternalSettingsPreparer;
import org.opensearch.node.Node;
import org.opensearch.transport.Netty4Plugin;

public class OpenSearch extends Node {
    OpenSearch(Path home) {
        super(
            InternalSettingsPreparer.prepareEnvironment(
                Settings.builder().put("path.home", home.toString()).build(), Map.of(), null, () -> "weir"),
            List.of(Netty4Plugin.class),
            true);
    }

    public static void main(String[] arguments) throws Exception {
        Node node = new OpenSearch(Path.of("").toAbsolutePath()).start();
        node.client().admin().cluster().prepareHealth().setWaitForYellowStatus().get();
        System.out.println("OpenSearch is ready");
        Thread.currentThread().join();
    }
}
